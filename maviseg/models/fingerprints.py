"""Telling models apart by their weights, whatever their folder's name or their dtype.

A source's `model` and `family` read one or two small tensors, the *signature*, and name the space
that features live in. Any training changes the first, and leaves most of the second. Its `weights`
reads everything that runs.
"""

import functools
import hashlib
import math
import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from maviseg.models import hooks

_PIECE = 2**20  # weights that are read at a time
# Casts move a mean magnitude by under 0.5%, so by one such step at most.
_SIZE_STEP = 0.02
# Added to it, since float16 rounds tiny weights coarsely.
_SIZE_FLOOR = 1e-4
_SAMPLED, _SAMPLE_STEP = 256, 1_000_003  # a prime, so that samples follow no row or column


def model_fingerprint(*tensors: Tensor) -> str:
    """Of their signs. Stored banks hold it, so it must never change."""
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.detach().float().signbit().cpu().numpy().tobytes())
    return digest.hexdigest()[:16]


def _sample(tensor: Tensor) -> Tensor:
    count = tensor.numel()
    return tensor.detach().flatten()[torch.arange(min(count, _SAMPLED)) * _SAMPLE_STEP % count]


def describe_signature(*signature: Tensor) -> dict[str, str]:
    """For a source. The family is SIZE-SIGNS: the signature's size, and a sample of its signs."""
    signs = torch.cat([each.detach().float().signbit().flatten().cpu() for each in signature])
    family = f"{len(signs):x}-{np.packbits(_sample(signs).numpy()).tobytes().hex()}"
    return {"model": model_fingerprint(*signature), "family": family}


@functools.cache
def _odd_numbers() -> Tensor:
    content = bytearray(hashlib.shake_128(b"maviseg").digest(2 * _PIECE))
    return torch.frombuffer(content, dtype=torch.int64) | 1


def block_of(name: str) -> int:
    """The number of the block that a weight is in, or -1."""
    return int(match[1]) if (match := re.search(r"\.(\d+)\.", name)) else -1


def _short_digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]


class WeightTally:
    """Gives SIGNS-SIZES: a digest of every sign, and a byte for each block's mean magnitudes.

    Any training flips some signs, and no cast does. The sizes catch what only rescales. Of a name,
    only its block's number counts, since libraries rename and reorder their modules.
    """

    def __init__(self) -> None:
        self._signs: list[tuple[int, list[int]]] = []
        self._sizes: dict[tuple[int, bool], list[float]] = defaultdict(lambda: [0.0, 0])

    def add(self, name: str, weight: Tensor) -> None:
        if weight.is_meta or not weight.numel():
            return
        # Quantisers wrap their integers in a subclass, or pack them into bytes.
        flat = (weight.dequantize() if hasattr(weight, "__tensor_flatten__") else weight).data
        flat = flat.cpu() if flat.is_mps else flat  # older Macs have no bfloat16
        factors = _odd_numbers()[: -(-flat.numel() // 4)].to(flat.device)
        hashes, magnitudes = [], []
        for piece in flat.reshape(-1).split(_PIECE):
            values = piece.bfloat16()  # so that float32 and bfloat16 agree to the last step
            values = values - 128 if piece.dtype == torch.uint8 else values
            # Four signs to a word, and hashed on the device, so that only sums are copied back.
            signs = values.contiguous().view(torch.int16) >> 15
            words = functional.pad(signs, (0, -len(piece) % 4)).view(torch.int64)
            hashes.append(words.mul_(factors[: len(words)]).sum())
            magnitudes.append(values.float().abs_().sum())
        self._signs.append((block_of(name), torch.stack(hashes).tolist()))
        size = self._sizes[block_of(name), weight.ndim > 1]  # apart, or matrices would hide gains
        size[0] += float(torch.stack(magnitudes).sum().nan_to_num())
        size[1] += flat.numel()

    def fingerprint(self) -> str:
        means = (total / count for _, (total, count) in sorted(self._sizes.items()))
        sizes = bytes(round(math.log(mean + _SIZE_FLOOR) / _SIZE_STEP) % 256 for mean in means)
        return f"{_short_digest(sorted(self._signs))}-{sizes.hex()}"


def weights_fingerprint(model: Any, runs: Callable[[str], bool] = lambda _: True) -> str:
    """Of the parameters that `runs` accepts by name.

    A model that doesn't keep all its weights as they were loaded has a `stored_fingerprint`.
    """
    model = hooks.uncompiled(model)
    if stored := getattr(model, "stored_fingerprint", None):
        return stored
    tally = WeightTally()
    for name, _ in model.named_parameters(remove_duplicate=False):
        # Fusing projections adds copies of them.
        if runs(name) and not re.search(r"\.to_(added_)?q?kv\.", name):
            owner, _, leaf = name.rpartition(".")
            tally.add(name, hooks.resident(model.get_submodule(owner), leaf))
    return tally.fingerprint()


def glance_at(model: Any) -> str:
    """A quick digest that changes with the weights, as when an adapter is added or merged.

    It takes how often each was written, and a sample, since writing through `.data` isn't counted.
    """
    seen = []
    for name, weight in hooks.uncompiled(model).named_parameters():
        owner, _, leaf = name.rpartition(".")
        held = hooks.resident(hooks.uncompiled(model).get_submodule(owner), leaf)
        readable = not (held.is_meta or hasattr(held, "__tensor_flatten__"))
        values = _sample(held.data).cpu().view(torch.uint8).numpy().tobytes() if readable else b""
        writes = 0 if held.is_inference() else held._version
        seen.append((name, weight.shape, weight.dtype, writes, hashlib.sha256(values).digest()))
    return _short_digest(seen)


def joined(*fingerprints: str) -> str:
    """Of a model that has several parts."""
    signs, sizes = zip(*(each.split("-") for each in fingerprints), strict=True)
    return f"{_short_digest(signs)}-{''.join(sizes)}"
