"""A FLUX transformer in one safetensors or GGUF file, under Black Forest Labs' own names."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path

import torch
from torch import Tensor

from maviseg.common import extras
from maviseg.models.loading.checkpoints import StoredWeights
from maviseg.models.loading.errors import ModelError, quantised
from maviseg.models.loading.quantisation import scale_of

_EMBEDDERS = {"time_in": "timestep", "vector_in": "text", "guidance_in": "guidance"}
# Each module's name in diffusers. One that diffusers keeps in parts has several.
_OUTSIDE_BLOCKS = {"img_in": ["x_embedder"], "txt_in": ["context_embedder"]} | {
    f"{theirs}.{layer}": [f"time_text_embed.{ours}_embedder.linear_{number}"]
    for theirs, ours in _EMBEDDERS.items()
    for number, layer in ((1, "in_layer"), (2, "out_layer"))
}
_IN_A_BLOCK = {
    "img_mod.lin": ["norm1.linear"],
    "img_attn.qkv": ["attn.to_q", "attn.to_k", "attn.to_v"],
    "img_attn.norm.query_norm": ["attn.norm_q"],
    "img_attn.norm.key_norm": ["attn.norm_k"],
    "img_attn.proj": ["attn.to_out.0"],
    "img_mlp.0": ["ff.net.0.proj"],
    "img_mlp.2": ["ff.net.2"],
    "txt_mod.lin": ["norm1_context.linear"],
    "txt_attn.qkv": ["attn.add_q_proj", "attn.add_k_proj", "attn.add_v_proj"],
    "txt_attn.norm.query_norm": ["attn.norm_added_q"],
    "txt_attn.norm.key_norm": ["attn.norm_added_k"],
    "txt_attn.proj": ["attn.to_add_out"],
    "txt_mlp.0": ["ff_context.net.0.proj"],
    "txt_mlp.2": ["ff_context.net.2"],
}


class _GgufWeights:
    def __init__(self, path: Path) -> None:
        extras.require("capture", "gguf")
        import gguf

        try:
            self._tensors = {tensor.name: tensor for tensor in gguf.GGUFReader(path).tensors}
        except (IndexError, ValueError) as error:
            raise ModelError(f"{path} is not a whole GGUF file: {error}") from error

    def names(self) -> Collection[str]:
        return self._tensors.keys()

    def read(self, name: str) -> Tensor:
        import gguf

        tensor = self._tensors[name]
        try:
            return torch.tensor(gguf.dequantize(tensor.data, tensor.tensor_type))
        except NotImplementedError as error:
            raise quantised(name, tensor.tensor_type.name) from error


class FluxFile:
    """Its double blocks and embedders, under diffusers' names. Quantised weights are widened."""

    def __init__(self, path: Path) -> None:
        gguf = path.suffix.lower() == ".gguf"
        if not gguf and path.suffix.lower() not in (".safetensors", ".sft"):
            raise ModelError(f"transformer must be a .safetensors or .gguf file, not {path}")
        self._stored = _GgufWeights(path) if gguf else StoredWeights([path])
        self._name = path.name
        self._headers = self._stored.headers() if isinstance(self._stored, StoredWeights) else {}
        self._sources: dict[str, tuple[str, int, int]] = {}  # the stored name, the part, the parts
        for stored in self._stored.names():
            module, _, kind = stored.removeprefix("model.diffusion_model.").rpartition(".")
            if block := re.fullmatch(r"double_blocks\.(\d+)\.(.*)", module):
                parts = [
                    f"transformer_blocks.{block[1]}.{p}" for p in _IN_A_BLOCK.get(block[2], [])
                ]
            else:
                parts = _OUTSIDE_BLOCKS.get(module, [module])
            for number, part in enumerate(parts):
                name = f"{part}.{'weight' if kind == 'scale' else kind}"
                self._sources[name] = stored, number, len(parts)

    def names(self) -> Collection[str]:
        return self._sources.keys()

    def _scale_of(self, stored: str) -> str | None:
        return scale_of(self._name, stored, self._headers) if self._headers else None

    def require_readable(self, names: Iterable[str]) -> None:
        """Raises at once what reading them would, after the rest had been downloaded."""
        for name in sorted(self._sources.keys() & names):
            self._scale_of(self._sources[name][0])

    def read(self, name: str) -> Tensor:
        stored, number, parts = self._sources[name]
        tensor = self._stored.read(stored)
        if scale := self._scale_of(stored):
            tensor = tensor.float() * self._stored.read(scale).float().reshape(-1, 1)
        return tensor.chunk(parts)[number]
