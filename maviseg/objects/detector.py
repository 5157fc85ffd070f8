"""OWL-ViT, which gives a box for each of its tokens, and how well each word fits that."""

from typing import NamedTuple

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from maviseg.models import tower
from maviseg.models.clip import OPENAI_STATISTICS
from maviseg.models.fingerprints import weights_fingerprint
from maviseg.models.loading.checkpoints import identity_of
from maviseg.models.loading.errors import ModelError
from maviseg.models.loading.loader import Loader
from maviseg.models.model import require_finite_output
from maviseg.models.pixels import normalised_pixels
from maviseg.models.text_cache import TextCache

TEMPLATES = "a photo of a {}", "{}", "a photo of the small {}."


class Detections(NamedTuple):
    """All that the detector makes of a photograph before it is given any words."""

    corners: Tensor  # N × (left, top, right, bottom), as shares of the sides
    directions: Tensor  # N×d, whose product with a word's vector is a logit, but for
    shifts: Tensor  # N×1

    def logits(self, vectors: Tensor) -> Tensor:
        return self.directions @ vectors.T + self.shifts


class Detector:
    def __init__(self, loader: Loader) -> None:
        import transformers

        self._statistics = loader.fetch_vision_model(OPENAI_STATISTICS, with_tokenizer=True)
        self.network = loader.model(transformers.OwlViTForObjectDetection, "", dtype=torch.float32)
        self.weights = weights_fingerprint(self.network).partition("-")[0]
        self._tokenizer = loader.tokenizer(transformers.AutoTokenizer, "")
        self._device = loader.place.device
        self._cache = TextCache("OWL-ViT", identity_of(loader.fetch()))
        self._known: dict[str, Tensor | None] = {}
        # The heads stay in float32: bfloat16 would move a box by several pixels.
        if (vision := tower.load_tower(loader, tower.OWLVIT)) is None:
            raise ModelError(f"{loader.name} has other layers than OWL-ViT's")
        self.network.owlvit.vision_model = vision

    def look(self, image: Image.Image) -> Detections:
        network, head = self.network, self.network.class_head
        side = network.config.vision_config.image_size
        pixels = normalised_pixels([image], (side, side), self._statistics, self._device)
        (states,) = (each.float() for each in network.owlvit.vision_model(pixels).states.values())
        tokens = network.layer_norm(states[:, 1:] * states[:, :1])
        require_finite_output("the detector", network.owlvit.vision_model.dtype, tokens)
        centres, sides = (network.box_head(tokens[0]) + network.box_bias).sigmoid().chunk(2, 1)
        corners = torch.cat([centres - sides / 2, centres + sides / 2], dim=1).clamp(0, 1)
        scales = functional.elu(head.logit_scale(tokens[0])) + 1
        directions = functional.normalize(head.dense0(tokens[0])) * scales
        return Detections(
            corners.cpu(), directions.cpu(), (head.logit_shift(tokens[0]) * scales).cpu()
        )

    def vector(self, word: str) -> Tensor | None:
        """Of unit length. None for a phrase that is longer than the detector reads."""
        if word not in self._known:
            sentences = tuple(template.format(word).lower() for template in TEMPLATES)
            if (vector := self._cache.recall(sentences)) is None:
                vector = self._encode(sentences)
            self._known[word] = vector
        return self._known[word]

    def _encode(self, sentences: tuple[str, ...]) -> Tensor | None:
        owl = self.network.owlvit
        text = self._tokenizer(list(sentences), padding=True, verbose=False)
        ids = torch.tensor(text.input_ids, device=self._device)
        if ids.shape[1] > owl.config.text_config.max_position_embeddings:
            return None
        vectors = owl.text_projection(owl.text_model(input_ids=ids).pooler_output)
        vector = functional.normalize(functional.normalize(vectors).mean(0), dim=0).cpu()
        self._cache.remember(sentences, vector)
        return vector
