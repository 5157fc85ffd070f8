"""Each token goes through the pooling head alone, and is then compared with the words.

docs/internals/scores.md gives the method.
Its constants were chosen on the `val` list of the VOC sample.
"""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from maviseg.common.defaults import FEATURES_MODEL, WORDS_MODEL, Defaults
from maviseg.core.vocabulary import Vocabulary
from maviseg.models import fingerprints, hooks, stock, tower
from maviseg.models.dino import Dino, Tokens
from maviseg.models.framing import Framing, Resolution
from maviseg.models.loading import pixel_statistics
from maviseg.models.loading.loader import Loader
from maviseg.models.model import Encoding, LayerOutputs, Model, require_templates
from maviseg.models.pixels import normalised_pixels, resample, stretched
from maviseg.models.siglip import rivals as rival_words
from maviseg.models.siglip.rivals import SCENERY, THINGS, Rivals, words_of
from maviseg.models.siglip.text import TextTower, WordVectors

PIXEL_STATISTICS = {"image_mean": (0.5, 0.5, 0.5), "image_std": (0.5, 0.5, 0.5)}
TEMPLATES = ("a photo of the {}", "a close-up photo of a {}.", "a cropped photo of the {}.")
_TILES_A_BATCH = 4
_LARGEST_TILE_TO_DOUBLE = 256  # pixels
_GLANCE = 6 / 7  # of a tile's side. It judges as well as a whole one, and 5/7 does not
# A token with this share of its photograph's mean gradient is half blank.
_BLANK_GRADIENT = 0.25
# A wholly blank token keeps this much of its embedding, and gains this much of these words'.
_BLANK_KEEPS, _BLANK_GAINS, _BLANK_WORDS = 0.5, 0.2, ("sky", "wall")
_SALIENCY_WEIGHT = 0.6
# In cosines: what a word is raised by for each unit that it leans towards scenery, and what one
# that was asked for is raised by for each factor of e by which the rivals outnumber such words.
_SCENERY_HEAD_START, _ASKED_HEAD_START = 0.065, 0.01
# Scenery has its head start already, so the second fades as a word leans this far, to this share.
_PLAIN_SCENERY, _LEAST_SHARE = 0.4, 0.2


def _blankness(pixels: Tensor, token: int) -> Tensor:
    """Images × N × 1, from 0 for a token with any detail to 1 for one of a single colour."""
    grey = pixels.mean(1)
    across = functional.pad(grey.diff(dim=2).abs(), (0, 1))
    down = functional.pad(grey.diff(dim=1).abs(), (0, 0, 0, 1))
    gradient = functional.avg_pool2d(across + down, token).flatten(1)[..., None]
    half_blank = _BLANK_GRADIENT * gradient.mean(1, keepdim=True)
    return 1 / (1 + (gradient / half_blank.clamp(min=1e-6)).square())


class Siglip(Model):
    """With a DINO model, its tokens are the features and the scores are resampled to its grid."""

    # SigLIP 2's checkpoints of a fixed size have the `model_type` of the first SigLIP.
    kind, title, recognises = "siglip", "SigLIP", "siglip"
    refuses: ClassVar = {
        "siglip2": "maviseg cannot read SigLIP 2's NaFlex checkpoints. Use one of a fixed size, "
        f"such as {WORDS_MODEL}"
    }
    loading_options = "features_model", "tokenizer"
    usual_features = FEATURES_MODEL  # its own tokens cost ten points of mIoU
    has_tower = True
    defaults = Defaults(
        edges=True, background=True, rivals=True, cautious_harvest=True, spaced_names=True
    )

    @classmethod
    def load_parts(cls, loader: Loader, options: dict[str, Any]) -> list[Any]:
        tokenizer = options.pop("tokenizer", None)
        statistics = loader.fetch_vision_model(PIXEL_STATISTICS, tokenizer is None)
        text = TextTower.in_files(loader, tokenizer)
        vision = tower.load_tower(loader, tower.SIGLIP) or loader.stock_model("SiglipVisionModel")
        return [vision, text, statistics]

    @classmethod
    def parts_of(cls, model: Any, options: dict[str, Any]) -> list[Any]:
        if "tokenizer" not in options:
            raise ValueError("a loaded SigLIP model needs its tokenizer: pass tokenizer=")
        text = TextTower(loaded=(model.text_model, options.pop("tokenizer")))
        return [
            model.vision_model,
            text,
            pixel_statistics.statistics_beside(model, PIXEL_STATISTICS),
        ]

    def __init__(
        self,
        vision: Any,
        text: TextTower,
        statistics: Mapping[str, Sequence[float]] = PIXEL_STATISTICS,
        dino: Dino | None = None,
        /,
        *,
        resolution: Resolution | None = None,
        keep_aspect: bool = False,
        window: int | None = None,
        templates: Sequence[str] = TEMPLATES,
        rivals: Rivals | None = None,
    ) -> None:
        require_templates(templates)
        self.network, self._statistics, self._dino = vision, statistics, dino
        self._rivals = rival_words.read_rivals(rivals)
        config = vision.config
        tile = config.image_size // config.patch_size * config.patch_size
        glance = round(_GLANCE * tile / config.patch_size) * config.patch_size
        self._one_tile = None if resolution or window else Framing(glance, config.patch_size)
        if resolution is None:
            resolution = 2 * tile if tile <= _LARGEST_TILE_TO_DOUBLE else tile
        self._own_framing = Framing(resolution, config.patch_size, keep_aspect, window, tile=tile)
        self.framing = dino.framing if dino else self._own_framing
        self._word_vectors = WordVectors(text, templates)
        self.source = {
            "kind": self.kind,
            **fingerprints.describe_signature(
                vision.positions
                if isinstance(vision, tower.Tower)
                else stock.siglip_positions(vision)
            ),
            "weights": fingerprints.joined(
                fingerprints.weights_fingerprint(vision),
                self._word_vectors.fingerprint,
                *([dino.source["weights"]] if dino else []),
            ),
            "layers": dino.source["layers"] if dino else [config.num_hidden_layers - 1],
            "features": f"dino {dino.source['model']}" if dino else "siglip",
            **self._own_framing.describe(),
            "pixels": pixel_statistics.describe(statistics, PIXEL_STATISTICS),
            "templates": list(templates),
        }
        # Always from the built-in list, so that other rivals leave a word's own scores as they are.
        self._centre = self._word_vectors(words_of(SCENERY + THINGS)).mean(0)
        scenery, things = (self._vectors(words_of(each)).mean(0) for each in (SCENERY, THINGS))
        self._towards_scenery = functional.normalize(scenery - things, dim=0)
        self._blank = functional.normalize(self._vectors(_BLANK_WORDS).mean(0), dim=0)

    def _vectors(self, words: Sequence[str]) -> Tensor:
        """Less what all words share, which is most of each vector."""
        return functional.normalize(self._word_vectors(words) - self._centre)

    @functools.cached_property
    def at_a_glance(self) -> Model:
        """One small tile and no DINO, unless the user has chosen how finely to look."""
        if self._one_tile is None:
            return self
        quick = copy.copy(self)
        quick._dino, quick.framing, quick._own_framing = None, self._one_tile, self._one_tile
        return quick

    def leans(self, words: Sequence[str]) -> Tensor:
        return self._vectors(words) @ self._towards_scenery

    def separate_layers(self) -> list[int]:
        return self._dino.separate_layers() if self._dino else self.source["layers"]

    def check_concepts(self, concepts: Sequence[str]) -> None:
        self._word_vectors(concepts)

    def with_background(self, asked: Vocabulary) -> Vocabulary:
        staying = rival_words.remaining(self._rivals, asked.foreground_words, self._vectors)
        return asked.with_background(staying)

    def head_starts(self, vocabulary: Vocabulary) -> Tensor | None:
        """A thing's scores spill over its surroundings, and the best of many rivals is lucky."""
        if not vocabulary.rivals:
            return None
        scenery = self.leans(vocabulary.words)
        asked = set(vocabulary.foreground_words)
        shares = (1 - scenery / _PLAIN_SCENERY).clamp(_LEAST_SHARE, 1)
        shares *= torch.tensor([word in asked for word in vocabulary.words])
        odds = max(len(vocabulary.rivals) / max(len(asked), 1), 1)
        return _SCENERY_HEAD_START * scenery + _ASKED_HEAD_START * math.log(odds) * shares

    def _read_tiles(self, tiles: Tensor) -> dict[str, Tensor]:
        """Each token, and what the pooling head would give if it attended to that one alone."""
        if isinstance(self.network, tower.Tower):
            (tokens,) = self.network(tiles).states.values()
            embeddings = self.network.pool_each(tokens)
        else:
            tokens, embeddings = stock.read_siglip(self.network, tiles)
        return {"embeddings": embeddings.float()} | ({} if self._dino else {"own": tokens.float()})

    def encode_images(
        self, images: Sequence[Image.Image], by_layer: bool = False
    ) -> list[Encoding]:
        own, device = self._own_framing, hooks.execution_device(self.network)
        size = own.size(images[0])
        if size == self.framing.size(images[0]) and not own.keep_aspect:
            images = stretched(images, size)  # once, for both models
        pixels = normalised_pixels(images, size, self._statistics, device)
        read = own.over_windows(pixels, self._read_tiles, _TILES_A_BATCH)
        dense = read["embeddings"]
        # SigLIP keeps its summary of a picture in blank tokens, so a clear sky reads as what flies.
        blank = _blankness(pixels, own.token).to(dense)
        embeddings = functional.normalize(dense, dim=2) * (1 - (1 - _BLANK_KEEPS) * blank)
        embeddings += _BLANK_GAINS * blank * self._blank.to(dense)
        if self._dino:
            tokens = self._dino.tokens(images, by_layer, with_saliency=True)
        else:
            keys = [None, *(self.source["layers"] if by_layer else [])]
            tokens = [Tokens(None, dict.fromkeys(keys, each), None) for each in read["own"]]
        return [self._encoding(*each) for each in zip(images, embeddings, tokens, strict=True)]

    def _encoding(self, image: Image.Image, embeddings: Tensor, tokens: Tokens) -> Encoding:
        own, (unit, features, saliency) = self._own_framing, tokens

        def score(concepts: Sequence[str]) -> LayerOutputs:
            vectors = self._vectors(concepts)
            scores = embeddings @ vectors.to(embeddings).T
            scores = resample(scores, own.grid(image), self.framing.grid(image))
            if saliency is not None:  # what DINO looks at is more likely a thing than scenery
                scenery = (vectors @ self._towards_scenery).to(scores)
                scores = scores * (1 - _SALIENCY_WEIGHT * saliency.to(scores) * scenery)
            return {key: (scores.to(each.device), each) for key, each in features.items()}

        return Encoding(score, features[None], unit)
