"""Recognising quantised weights, which must never be cast as if they were plain."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from maviseg.models.loading.errors import quantised

_SCALES = "weight_scale", "scale_weight"


class Header(NamedTuple):
    dtype: str  # as safetensors names it
    shape: Sequence[int]

    @classmethod
    def of(cls, tensor: Tensor) -> "Header":
        kind = "F" if tensor.is_floating_point() else "I"
        return cls(f"{kind}{8 * tensor.element_size()}", tensor.shape)

    @property
    def plain(self) -> bool:
        return self.dtype in ("F16", "BF16", "F32", "F64")


def require_plain_config(what: str, config: Mapping[str, Any]) -> None:
    if settings := config.get("quantization_config"):
        raise quantised(what, settings.get("quant_method") or "by its configuration")


def scale_of(what: str, name: str, headers: Mapping[str, Header]) -> str | None:
    """The name of the factor that gives this weight's values, or None if a cast does.

    Raises unless that is one number, or one for each row.
    """
    header = headers[name]
    module = name.removesuffix("weight")
    if header.plain and not {f"{module}{each}" for each in _SCALES} & headers.keys():
        return None
    beside = [other.removeprefix(module) for other in headers if other.startswith(module)]
    # Those for the input are for arithmetic in few bits, which isn't done here.
    factors = [each for each in beside if re.search("scale|zero", each) and "input" not in each]
    float8 = header.dtype.startswith("F8")
    if float8 and not factors:
        return None
    if (float8 or header.plain or header.dtype == "I8") and factors in ([s] for s in _SCALES):
        scale = headers[module + factors[0]]
        if scale.plain and math.prod(scale.shape) in (1, header.shape[0]):
            return module + factors[0]
    raise quantised(what, f"{name} is {header.dtype}" + "".join(f", with {f}" for f in factors))


def require_plain_weights(what: str, headers: Mapping[str, Header]) -> None:
    """For weights that are only ever cast."""
    for name in headers:
        if name.endswith("weight") and (scale := scale_of(what, name, headers)):
            raise quantised(what, f"it has {scale}")
