"""All that stands in for a GPU in a rehearsal. The steps themselves differ only in their sizes."""

import contextlib
import hashlib
from unittest import mock

import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map_only

from bench.gpu_report import clock
from maviseg.backends.faults import Faults
from tests.gpu import targets
from tests.gpu.emulator.checking import STAGES, bytes_of, checking_stages
from tests.gpu.emulator.gpu import EmulatedGpu
from tests.gpu.simulated import simulated_gpu


def _identity(argument):
    if not isinstance(argument, torch.Tensor):
        return isinstance(argument, Faults) or repr(argument)
    if not argument.is_cuda:
        raise ValueError("a Triton kernel was given a tensor on the CPU")
    return (
        argument.dtype,
        argument.shape,
        argument.stride(),
        hashlib.sha256(bytes_of(argument)).digest(),
    )


def _remembering(stage):
    """A stage takes the emulator up to a minute, and is called many times on the same values."""
    from maviseg_kernels import tiles

    results = {}

    def call(*arguments, **options):
        key = repr(tiles.TILES), *map(_identity, tree_leaves(arguments))
        if key not in results:
            try:
                found = stage(*arguments, **options)
            except pytest.fail.Exception as finding:  # which would end the whole step
                raise RuntimeError(str(finding)) from None
            results[key] = tree_map_only(torch.Tensor, torch.clone, found)
        return tree_map_only(torch.Tensor, torch.clone, results[key])

    return call


@contextlib.contextmanager
def rehearsing():
    targets.use_the_compiler()
    from maviseg.backends.triton import stages

    with (
        checking_stages(EmulatedGpu("sm_90"), ["shuffled"]),
        mock.patch.multiple(
            stages, **{name: _remembering(getattr(stages, name)) for name in STAGES}
        ),
        mock.patch.multiple(clock, ROUNDS=1, SECONDS_A_TURN=0),
        simulated_gpu(),
    ):
        yield
