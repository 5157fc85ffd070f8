"""Holds every call of a stage to the emulator's findings, and to the same bits in any order."""

import contextlib
import functools
from unittest import mock

import pytest
import torch

from tests.gpu.emulator.machine import RUNS

STAGES = "knn", "fuse_scores", "build_graph", "diffuse", "upsample"


def bytes_of(tensor):
    with torch._C.DisableTorchFunction():  # a simulated GPU would count this as a wait
        return tensor.contiguous().flatten().view(torch.uint8).numpy().tobytes()


def checked(stage, machine, runs):
    @functools.wraps(stage)
    def call(*arguments, **options):
        seen = []
        for name in runs:
            machine.start(RUNS[name])
            results = stage(*arguments, **options)
            # Not an assertion, which the self-check would catch and turn into a fallback.
            if findings := machine.take_findings():
                pytest.fail("\n".join(map(str, findings)), pytrace=False)
            seen.append(list(map(bytes_of, [results] if torch.is_tensor(results) else results)))
            if seen[-1] != seen[0]:
                pytest.fail(f"{stage.__name__} gives other bits {name} than {runs[0]}")
        return results

    return call


@contextlib.contextmanager
def checking_stages(gpu, runs, fusing=False):
    """Attaches the GPU. Meanwhile each stage of the Triton backend makes all of these runs."""
    from maviseg.backends.triton import stages as triton_backend

    stages = {name: checked(getattr(triton_backend, name), gpu.machine, runs) for name in STAGES}
    with (
        gpu.attached(),
        mock.patch.object(gpu.machine, "fusing", fusing),
        mock.patch.multiple(triton_backend, **stages),
    ):
        yield
