"""A block of SAM's image encoder, on fused layers.

transformers pads the tokens to whole windows before it projects them, which at our usual size adds
seven tenths to that work. A padded token's projection is only the bias.
"""

from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from maviseg.models import layers
from maviseg.models.loading.placement import Placement


def _pooled(states: Tensor, stride: tuple[int, int]) -> Tensor:
    return functional.max_pool2d(states.permute(0, 3, 1, 2), stride).permute(0, 2, 3, 1)


class HieraBlock(nn.Module):
    """Made from transformers' own. It takes 1 × side × side × channels."""

    def __init__(self, block: Any, activation: str, place: Placement) -> None:
        super().__init__()
        attention, norm = block.attn, block.layer_norm1.to(place.dtype)
        self._window, self._stride = block.window_size, block.query_stride
        self.project = layers.linear(attention.qkv.weight, attention.qkv.bias, place, norm)
        self._padding = attention.qkv.bias.detach().to(place.dtype, copy=True)
        self.attend = layers.Attention(attention.num_attention_heads, place)
        self.out = layers.linear(attention.proj.weight, attention.proj.bias, place)
        self.widen = None
        if block.dim != block.dim_out:
            self.widen = layers.linear(block.proj.weight, block.proj.bias, place.careful, norm)
        first, second = ((e.weight, e.bias) for e in (block.mlp.proj_in, block.mlp.proj_out))
        self.mlp = layers.Mlp(block.layer_norm2.to(place.dtype), first, activation, second, place)

    def _in_windows(self, projected: Tensor, window: int) -> Tensor:
        """Windows × window × window × channels."""
        side = projected.shape[1]
        across = -(-side // window)
        if across * window > side:
            whole = self._padding.repeat(1, across * window, across * window, 1)
            whole[:, :side, :side] = projected
            projected = whole
        return projected.view(across, window, across, window, -1).transpose(1, 2).flatten(0, 1)

    def forward(self, states: Tensor, **_: Any) -> Tensor:
        windows = self._in_windows(self.project(states), self._window or states.shape[1])
        if self.widen is not None:
            states = self.widen(states)
        if self._stride:
            queries, keys, values = windows.chunk(3, dim=3)
            queries, states = _pooled(queries, self._stride), _pooled(states, self._stride)
            parts = (each.flatten(1, 2) for each in (queries, keys, values))
            answers = layers.float_attention(*parts, heads=self.attend.heads)
        else:
            answers = self.attend(windows.flatten(1, 2))
        across, window = (round(count**0.5) for count in answers.shape[:2])
        answers = answers.reshape(across, across, window, window, -1).transpose(1, 2)
        side = states.shape[1]
        answers = answers.reshape(1, across * window, across * window, -1)[:, :side, :side]
        return self.mlp(self.out(answers, states))
