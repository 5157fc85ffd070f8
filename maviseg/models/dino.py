"""DINO: a self-supervised model's tokens, scored by clicks, a bank or a file of anchors."""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from maviseg.common.checks import require_finite
from maviseg.common.names import name_key
from maviseg.core.examples import Examples
from maviseg.core.vocabulary import require_names
from maviseg.io import files
from maviseg.models import fingerprints, stock, tower
from maviseg.models.framing import Framing, Resolution
from maviseg.models.loading import pixel_statistics
from maviseg.models.loading.loader import Loader
from maviseg.models.model import Encoding, LayerOutputs, Model, require_layers
from maviseg.models.pixels import normalised_pixels

Anchors = files.PathLike | Mapping[str, Any]

IMAGENET_STATISTICS = {"image_mean": (0.485, 0.456, 0.406), "image_std": (0.229, 0.224, 0.225)}
ANCHORS_VERSION = 1


def read_anchors(anchors: Anchors) -> tuple[tuple[str, ...], Tensor]:
    """Names and K×d unit rows, from a mapping or from a safetensors file."""

    def checked(names: Any, rows: Tensor) -> tuple[tuple[str, ...], Tensor]:
        names = require_names("concepts", names)
        if rows.ndim != 2 or len(rows) != len(names):
            raise ValueError(f"anchors has shape {tuple(rows.shape)} for {len(names)} concepts")
        require_finite("anchors", rows)
        return names, functional.normalize(rows.float().cpu(), dim=1)

    if isinstance(anchors, Mapping):
        names = require_names("anchors", anchors)
        return checked(names, torch.stack([torch.as_tensor(row) for row in anchors.values()]))
    with files.open_tensors(anchors, "anchors", ANCHORS_VERSION, "concepts") as (tensors, fields):
        return checked(fields["concepts"], tensors["anchors"])


class Tokens(NamedTuple):
    unit: Tensor | None  # a DINO's last block, at unit length
    features: dict[int | None, Tensor]  # under None, and under each layer's number alone
    saliency: Tensor | None  # N×1: the log of the class token's attention, standardised


def _class_attention(queries: Tensor, keys: Tensor, heads: int) -> Tensor:
    """Images × N × 1: the log of the share of the class token's attention that each key gets."""
    query, keys = (each.float().unflatten(-1, (heads, -1)) for each in (queries[:, 0], keys))
    logits = torch.einsum("bhd,bnhd->bnh", query, keys) / query.shape[2] ** 0.5
    return logits.log_softmax(1).logsumexp(2, keepdim=True)


class Dino(Model):
    """Scores come from the last block; features from `layers` side by side, by default the last."""

    kind, title = "dino", "DINO's vision transformers"
    recognises = "dinov2|dinov2_with_registers|dinov3_vit|vit"
    reads_text, has_tower = False, True

    @classmethod
    def load_parts(cls, loader: Loader, options: dict[str, Any]) -> list[Any]:
        statistics = loader.fetch_vision_model(IMAGENET_STATISTICS, with_tokenizer=False)
        return [
            tower.load_tower(loader, tower.DINOV2) or loader.stock_model("AutoModel"),
            statistics,
        ]

    @classmethod
    def parts_of(cls, model: Any, options: dict[str, Any]) -> list[Any]:
        return [model, pixel_statistics.statistics_beside(model, IMAGENET_STATISTICS)]

    def __init__(
        self,
        model: Any,
        statistics: Mapping[str, Sequence[float]] = IMAGENET_STATISTICS,
        /,
        *,
        resolution: Resolution | None = None,
        keep_aspect: bool = False,
        window: int | None = None,
        layers: Sequence[int] | None = None,
        anchors: Anchors | None = None,
    ) -> None:
        self.network, self._statistics, config = model, statistics, model.config
        resolution = 32 * config.patch_size if resolution is None else resolution
        self.framing = Framing(resolution, config.patch_size, keep_aspect, window)
        own = isinstance(model, tower.Tower)
        self._read = model if own else functools.partial(stock.read_dino, model)
        self._last = config.num_hidden_layers - 1
        self.source = {
            "kind": self.kind,
            **fingerprints.describe_signature(
                model.positions if own else stock.dino_positions(model)
            ),
            "weights": fingerprints.weights_fingerprint(
                model, lambda name: not name.startswith(("pooler.", "embeddings.mask_token"))
            ),
            "layers": require_layers([self._last] if layers is None else layers, self._last + 1),
            **self.framing.describe(),
            "pixels": pixel_statistics.describe(statistics, IMAGENET_STATISTICS),
        }
        self._anchors: dict[str, Tensor] = {}
        self._names: tuple[str, ...] = ()
        if anchors is not None:
            self._names, rows = read_anchors(anchors)
            if rows.shape[1] != config.hidden_size:
                raise ValueError(
                    f"anchors has {rows.shape[1]} channels, but this model's tokens have "
                    f"{config.hidden_size}; use the model that the anchors were made with"
                )
            self._anchors = dict(zip(map(name_key, self._names), rows, strict=True))
            content = repr(self._names).encode() + rows.half().numpy().tobytes()
            self.source["anchors"] = hashlib.sha256(content).hexdigest()[:16]

    def own_concepts(self) -> tuple[str, ...]:
        if not self._names:
            raise ValueError(
                "a DINO model reads no text: give it clicks, anchors or a bank, or name no model "
                "to use SigLIP 2"
            )
        return self._names

    def separate_layers(self) -> list[int]:
        return list(range(self._last + 1))

    def check_concepts(self, concepts: Sequence[str]) -> None:
        names = self.own_concepts()
        if missing := [name for name in concepts if name_key(name) not in self._anchors]:
            raise ValueError(
                f"anchors has nothing for {', '.join(missing)}; it has {', '.join(names)}"
            )

    @torch.no_grad()
    def tokens(
        self, images: Sequence[Image.Image], by_layer: bool = False, with_saliency: bool = False
    ) -> list[Tokens]:
        """After the final LayerNorm. DINOv3 gives no saliency."""
        layers = self.source["layers"]
        wanted = self.separate_layers() if by_layer else {*layers, self._last}

        def read(pixels: Tensor) -> dict[int | str, Tensor]:
            states, queries, keys = self._read(pixels, wanted)
            count = pixels[0, 0].numel() // self.framing.token**2  # class and registers come first
            found: dict[int | str, Tensor] = {n: states[n][:, -count:].float() for n in wanted}
            if with_saliency and queries is not None and keys is not None:
                heads = self.network.config.num_attention_heads
                found["saliency"] = _class_attention(queries, keys[:, -count:], heads)
            return found

        def of_image(blocks: Mapping[int | str, Tensor]) -> Tokens:
            features: dict[int | None, Tensor] = {None: torch.cat([blocks[n] for n in layers], 1)}
            features |= {layer: blocks[layer] for layer in wanted if by_layer}
            if (saliency := blocks.get("saliency")) is not None:
                saliency = (saliency - saliency.mean()) / saliency.std(correction=0).clamp(min=1e-3)
            return Tokens(functional.normalize(blocks[self._last], dim=1), features, saliency)

        size = self.framing.size(images[0])
        pixels = normalised_pixels(images, size, self._statistics, self.device)
        batch = self.framing.over_windows(pixels, read)
        return [of_image({key: batch[key][n] for key in batch}) for n in range(len(images))]

    def _encoding(self, tokens: Tokens, grid: tuple[int, int]) -> Encoding:
        def score(concepts: Sequence[str]) -> LayerOutputs:
            assert tokens.unit is not None
            anchors = torch.stack([self._anchors[name_key(name)] for name in concepts])
            scores = Examples.one_each(anchors).scores(tokens.unit, grid)
            return {key: (scores, each) for key, each in tokens.features.items()}

        return Encoding(score, tokens.features[None], tokens.unit)

    def encode_images(
        self, images: Sequence[Image.Image], by_layer: bool = False
    ) -> list[Encoding]:
        return [
            self._encoding(each, self.grid(images[0])) for each in self.tokens(images, by_layer)
        ]
