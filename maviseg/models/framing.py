"""The size at which a model sees a photograph, and the windows in which it sees a large one."""

import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import torch
from PIL import Image
from torch import Tensor

from maviseg.common.checks import require_integer

MAX_RESOLUTION = 4096
Resolution = int | tuple[int, int]  # a square's side, or width and height
Key = TypeVar("Key")


class Framing:
    """Sizes are whole multiples of `multiple` pixels, which is a token unless it is given.

    Unless it is given a `window`, a model with a `tile` sees the fewest windows of that side.
    """

    def __init__(
        self,
        resolution: Resolution,
        token: int,
        keep_aspect: bool = False,
        window: int | None = None,
        *,
        multiple: int | None = None,
        longest: int = MAX_RESOLUTION,
        tile: int | None = None,
    ) -> None:
        self.token, self.keep_aspect = token, bool(keep_aspect)
        self._multiple = step = multiple or token
        self._most_steps, self._tile = longest // step, tile and tile // token
        sides = tuple(resolution) if isinstance(resolution, Sequence) else (resolution, resolution)
        if len(sides) != 2:
            raise ValueError(
                f"resolution must be a side, or a width and a height, not {resolution!r}"
            )
        self._steps = [
            round(require_integer("resolution", side, step, longest) / step) for side in sides
        ]
        width, height = (count * step for count in self._steps)
        if (width, height) != sides:
            warnings.warn(
                f"resolution is rounded to {width}×{height}, since a token covers {step} pixels",
                stacklevel=2,
            )
        self._window = window and round(
            require_integer("window", window, 2 * token, longest) / token
        )

    def describe(self) -> dict[str, Any]:
        """For a capture's source. Options at their defaults are left out, as in stored runs."""
        options = {"keep_aspect": self.keep_aspect, "window": (self._window or 0) * self.token}
        resolution = [count * self._multiple for count in self._steps]
        return {"resolution": resolution} | {
            name: value for name, value in options.items() if value
        }

    def size(self, image: Image.Image) -> tuple[int, int]:
        """Width and height. `keep_aspect` gives the photograph's shape about the same area."""
        across, down = self._steps
        if self.keep_aspect:
            scale = math.sqrt(across * down / (image.width * image.height))
            scale = min(scale, min(self._most_steps, across * down) / max(image.size))
            across, down = (max(round(side * scale), 1) for side in image.size)
        return across * self._multiple, down * self._multiple

    @property
    def tokens(self) -> int:
        """About so many, with `keep_aspect`."""
        return math.prod(self._steps) * (self._multiple // self.token) ** 2

    def grid(self, image: Image.Image) -> tuple[int, int]:
        width, height = self.size(image)
        return height // self.token, width // self.token

    def _spans(self, tokens: int) -> list[slice]:
        length = min(self._window or self._tile or tokens, tokens)
        steps = math.ceil((2 if self._window else 1) * (tokens - length) / length)
        starts = [(tokens - length) * step // max(steps, 1) for step in range(steps + 1)]
        return [slice(start, start + length) for start in starts]

    def _crop(self, pixels: Tensor, rows: slice, columns: slice) -> Tensor:
        down, across = (slice(s.start * self.token, s.stop * self.token) for s in (rows, columns))
        return pixels[..., down, across]

    def over_windows(
        self, pixels: Tensor, read: Callable[[Tensor], Mapping[Key, Tensor]], batch: int = 1
    ) -> dict[Key, Tensor]:
        """From images × 3 × H × W to images × tokens × channels, as `read` goes for its windows.

        It gets up to `batch` windows of each image at once. Windows overlap by half or more, and
        tiles only as much as they must. A token gets the mean of those that hold it.
        """
        grid = [side // self.token for side in pixels.shape[-2:]]
        windows = list(itertools.product(*map(self._spans, grid)))
        if len(windows) == 1:
            return dict(read(pixels))
        sums: dict[Key, Tensor] = {}
        visits = pixels.new_zeros((*grid, 1)).float()
        for first in range(0, len(windows), batch):
            group = windows[first : first + batch]
            crops = torch.cat([self._crop(pixels, *window) for window in group])
            for window in group:
                visits[window] += 1
            for key, tokens in read(crops).items():
                if key not in sums:
                    sums[key] = tokens.new_zeros((len(pixels), *grid, tokens.shape[2]))
                for (rows, columns), part in zip(group, tokens.chunk(len(group)), strict=True):
                    sums[key][:, rows, columns].add_(
                        part.unflatten(1, (rows.stop - rows.start, -1))
                    )
        return {key: total.div_(visits.to(total)).flatten(1, 2) for key, total in sums.items()}
