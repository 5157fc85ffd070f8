"""The vision transformers of SigLIP, DINOv2 and OWL-ViT, run straight from their stored weights.

They need no transformers, which takes seconds to import, and a block is five fused steps.
"""

import math
from collections.abc import Collection, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from maviseg.models import fingerprints, layers, precision
from maviseg.models.loading.checkpoints import StoredWeights
from maviseg.models.loading.loader import Loader
from maviseg.models.loading.placement import Placement
from maviseg.models.notes import noted

_GRIDS_KEPT = 8


class Reading(NamedTuple):
    """Each is images × tokens × channels, with any class token first."""

    states: dict[int, Tensor]  # by block, after the final LayerNorm
    queries: Tensor | None  # of the last block
    keys: Tensor | None


class Layout(NamedTuple):
    """What a checkpoint calls each part. Those of a block come after `blocks` and its number."""

    root: str
    patches: str
    positions: str
    blocks: str
    projections: tuple[str, ...]  # of the queries, keys, values and attention's output
    norms: tuple[str, str]
    last_norm: str
    usual: Mapping[str, Any]  # what its configuration may leave out
    class_token: str = ""
    first_norm: str = ""
    gains: tuple[str, str] = "", ""


_BASE = {"num_hidden_layers": 12, "num_attention_heads": 12, "layer_norm_eps": 1e-6}
SIGLIP = Layout(
    root="vision_model.",
    patches="embeddings.patch_embedding",
    positions="embeddings.position_embedding.weight",
    blocks="encoder.layers",
    projections=tuple(f"self_attn.{name}_proj" for name in ("q", "k", "v", "out")),
    norms=("layer_norm1", "layer_norm2"),
    last_norm="post_layernorm",
    usual=_BASE | {"hidden_act": "gelu_pytorch_tanh"},
)
OWLVIT = SIGLIP._replace(
    root="owlvit.vision_model.",
    usual=_BASE | {"hidden_act": "quick_gelu", "layer_norm_eps": 1e-5},
    class_token="embeddings.class_embedding",
    first_norm="pre_layernorm",
)
DINOV2 = Layout(
    root="",
    patches="embeddings.patch_embeddings.projection",
    positions="embeddings.position_embeddings",
    blocks="encoder.layer",
    projections=(
        *(f"attention.attention.{name}" for name in ("query", "key", "value")),
        "attention.output.dense",
    ),
    norms=("norm1", "norm2"),
    last_norm="layernorm",
    usual=_BASE | {"hidden_act": "gelu"},
    class_token="embeddings.cls_token",
    gains=("layer_scale1.lambda1", "layer_scale2.lambda1"),
)
_HEAD = "head.attention.out_proj", "head.layernorm", "head.mlp.fc1", "head.mlp.fc2"
_POOLING = "head.attention.in_proj_weight", "head.attention.in_proj_bias", "head.probe"


def _names(layout: Layout, depth: int) -> set[str]:
    """Of all the tower's weights."""
    blocks = [f"{layout.blocks}.{number}." for number in range(depth)]
    parts = *layout.projections, *layout.norms, "mlp.fc1", "mlp.fc2"
    biased = [block + part for block in blocks for part in parts]
    biased += [layout.last_norm, layout.first_norm, *(_HEAD if layout is SIGLIP else ())]
    names = [f"{name}.{kind}" for name in biased if name for kind in ("weight", "bias")]
    names += [block + gain for block in blocks for gain in layout.gains if gain]
    names += [layout.positions, layout.class_token, f"{layout.patches}.weight"]
    names += [] if layout is OWLVIT else [f"{layout.patches}.bias"]
    return {
        layout.root + name for name in (*names, *(_POOLING if layout is SIGLIP else ())) if name
    }


class _Parts:
    """Makes layers from a checkpoint, a tensor at a time."""

    def __init__(self, weights: StoredWeights, root: str, config: Any, place: Placement) -> None:
        self._weights, self._root, self.config, self.place = weights, root, config, place

    def __getitem__(self, name: str) -> Tensor:
        return self._weights.read(self._root + name).to(self.wide)

    @property
    def wide(self) -> torch.dtype:
        return torch.promote_types(self.place.dtype, torch.float32)

    def placed(self, tensor: Tensor) -> nn.Parameter:
        return nn.Parameter(tensor.to(self.place.device, self.place.dtype, copy=True), False)

    def pair(self, name: str, gain: str = "") -> tuple[Tensor, Tensor]:
        weight, bias = self[f"{name}.weight"], self[f"{name}.bias"]
        return (weight * self[gain][:, None], bias * self[gain]) if gain else (weight, bias)

    def norm(self, name: str) -> nn.LayerNorm:
        gains, shifts = map(self.placed, self.pair(name))
        norm = nn.LayerNorm(len(gains), self.config.layer_norm_eps, device="meta")
        norm.weight, norm.bias = gains, shifts
        return norm

    def mlp(self, name: str, norm: str, place: Placement, gain: str = "") -> layers.Mlp:
        first, second = self.pair(f"{name}.fc1"), self.pair(f"{name}.fc2", gain)
        return layers.Mlp(self.norm(norm), first, self.config.hidden_act, second, place)


class _Block(nn.Module):
    def __init__(self, parts: _Parts, layout: Layout, number: int) -> None:
        super().__init__()
        own, place = f"{layout.blocks}.{number}.", parts.place
        *stacked, out = (own + name for name in layout.projections)
        gains = [gain and own + gain for gain in layout.gains]
        weight, bias = map(torch.cat, zip(*map(parts.pair, stacked), strict=True))
        self.project = layers.linear(weight, bias, place, parts.norm(own + layout.norms[0]))
        self.attend = layers.Attention(parts.config.num_attention_heads, place)
        self.out = layers.linear(*parts.pair(out, gains[0]), place)
        self.mlp = parts.mlp(own + "mlp", own + layout.norms[1], place, gains[1])

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """With the queries, keys and values."""
        projected = self.project(states)
        return self.mlp(self.out(self.attend(projected), states)), projected


class Tower(nn.Module):
    """Its `config` has the sizes under transformers' names."""

    def __init__(self, parts: _Parts, layout: Layout, fingerprint: str) -> None:
        super().__init__()
        self.config, self.place, self.stored_fingerprint = parts.config, parts.place, fingerprint
        self.dtype, careful = self.place.dtype, self.place.careful
        patches = parts[f"{layout.patches}.weight"]
        bias = None if layout is OWLVIT else parts[f"{layout.patches}.bias"]
        self.patches = layers.linear(patches.flatten(1), bias, careful)
        self.positions = parts.placed(parts[layout.positions])
        self.class_token = parts.placed(parts[layout.class_token]) if layout.class_token else None
        self.config.hidden_size, _, _, self.config.patch_size = patches.shape
        self._side = math.isqrt(self.positions.shape[-2] - bool(layout.class_token))
        self.config.image_size = self._side * self.config.patch_size
        self.first_norm = parts.norm(layout.first_norm) if layout.first_norm else nn.Identity()
        depth = self.config.num_hidden_layers
        self.blocks = nn.ModuleList(_Block(parts, layout, number) for number in range(depth))
        self.last_norm = parts.norm(layout.last_norm)
        if layout is SIGLIP:
            # The head stacks its projections of queries, keys and values. Only the last matter.
            values, shifts = (parts[name].chunk(3)[2] for name in _POOLING[:2])
            weight, bias = parts.pair("head.attention.out_proj")
            pooling = layers.linear(weight @ values, weight @ shifts + bias, careful)
            self.pool_each = nn.Sequential(
                pooling, parts.mlp("head.mlp", "head.layernorm", careful)
            )
        self._resampled: dict[tuple[int, int], Tensor] = {}

    def _positions_on(self, grid: tuple[int, int]) -> Tensor:
        if (found := self._resampled.get(grid)) is None:
            found = self.positions.flatten(0, -2)[-(self._side**2) :]
            wide = found.to(torch.promote_types(found.dtype, torch.float32))
            planes = wide.T.unflatten(1, (self._side, self._side))[None]
            planes = functional.interpolate(planes, grid, mode="bicubic")
            found = planes[0].flatten(1).T.to(self.dtype).contiguous()
            kept = self._resampled if len(self._resampled) < _GRIDS_KEPT else {}
            self._resampled = kept | {grid: found}
        return found

    def forward(self, pixels: Tensor, wanted: Collection[int] = ()) -> Reading:
        """The last block's states are given, and those that are `wanted`."""
        side, pixels = self.config.patch_size, pixels.to(self.positions.device, self.dtype)
        patches = pixels.unfold(2, side, side).unfold(3, side, side).permute(0, 2, 3, 1, 4, 5)
        positions = self._positions_on((patches.shape[1], patches.shape[2]))
        states = self.patches(patches.flatten(3).flatten(1, 2), positions)
        if self.class_token is not None:
            first = self.class_token.flatten() + self.positions.flatten(0, -2)[0]
            states = torch.cat([first.expand(len(states), 1, -1), states], dim=1)
        states, found = self.first_norm(states), {}
        for number, block in enumerate(self.blocks):
            states, projected = block(states)
            if number in wanted or number == len(self.blocks) - 1:
                found[number] = self.last_norm(states)
        return Reading(found, *projected.chunk(3, dim=2)[:2])


def _fingerprint(weights: StoredWeights, names: Collection[str]) -> str:
    def compute() -> str:
        tally = fingerprints.WeightTally()
        for name in sorted(names):
            tally.add(name, weights.read(name))
        return tally.fingerprint()

    return noted("fingerprints", (weights.identity(), weights.changed(), sorted(names)), compute)


def load_tower(loader: Loader, layout: Layout) -> Tower | None:
    """None for a checkpoint that has any other parts, or that lacks some."""
    stated = loader.repository.read_json("config.json")
    stated = stated.get("vision_config", stated) or {}
    config = SimpleNamespace(**{key: stated.get(key, usual) for key, usual in layout.usual.items()})
    weights, names = loader.weights(""), _names(layout, config.num_hidden_layers)
    stored = {name for name in weights.names() if name.startswith(layout.root)}
    stored = {name for name in stored if not name.endswith(("mask_token", "position_ids"))}
    if stored != names or config.hidden_act not in layers.ACTIVATIONS:
        return None
    fingerprint = _fingerprint(weights, names)
    place = precision.for_weights(loader.place, fingerprint)
    return Tower(_Parts(weights, layout.root, config, place), layout, fingerprint)
