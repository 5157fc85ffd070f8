"""What `check_finite` looks for. On a GPU the stages only set flags, so that a call waits once."""

import functools

import torch
from torch import Tensor

MESSAGES = {
    "bank": "bank contains NaN or infinity",
    "features": "features contains NaN or infinity",
    "scores": "scores contains NaN or infinity; only a whole column may be -inf, to rule it out",
    "mask": "scores masks a class at some tokens only. Diffusion would spread the mask, and erase "
    "the class everywhere. Refine without the mask, and apply it to the result",
    "range": "scores spans a range that float32 cannot carry. To mask scores, rule out whole "
    "columns, and leave padded tokens out",
    "field": "field contains NaN or infinity",
    "planes": "scores contains NaN or infinity; only -inf is allowed, and not for all of a token's "
    "classes",
}
_SLOTS = {name: slot for slot, name in enumerate(MESSAGES)}


class Faults:
    def __init__(self, checking: bool, device: torch.device) -> None:
        self.checking, self._device = checking, device
        if checking and device.type == "cuda" and torch.cuda.is_current_stream_capturing():
            raise ValueError(
                "check_finite waits for the GPU, which a CUDA graph cannot do; "
                "pass check_finite=False"
            )

    @functools.cached_property
    def _flags(self) -> Tensor:
        make = torch.zeros if self.checking else torch.empty
        # 16 bytes apart, because Triton compiles a kernel again for another alignment.
        return make((len(_SLOTS), 4), dtype=torch.int32, device=self._device)

    @functools.cached_property
    def _each_flag(self) -> tuple[Tensor, ...]:
        return self._flags.unbind()

    def flag(self, name: str) -> Tensor:
        """Where a kernel writes 1 to report this fault. Nobody reads it unless `checking`."""
        return self._each_flag[_SLOTS[name]]

    def report(self, name: str, found: bool | Tensor) -> None:
        if not self.checking:
            return
        if isinstance(found, Tensor) and found.device.type != "cpu":
            self.flag(name).add_(found.any())
        elif found.any() if isinstance(found, Tensor) else found:
            raise ValueError(MESSAGES[name])

    def report_non_finite(self, name: str, array: Tensor) -> None:
        if self.checking:
            # The extremes carry any NaN or infinity, with no mask the size of the array.
            self.report(name, ~torch.stack([array.amin(), array.amax()]).isfinite())

    def raise_any(self) -> None:
        if self.checking and "_flags" in vars(self):
            for name, flags in zip(MESSAGES, self._flags.tolist(), strict=True):
                self.report(name, any(flags))
