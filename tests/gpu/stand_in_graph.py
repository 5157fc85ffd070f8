import contextlib
from unittest import mock

import torch

import maviseg


@contextlib.contextmanager
def stand_in_graphs():
    """Lets `GraphedRefine` take CPU tensors: a replay repeats the last call. Yields the calls."""
    calls = []

    def recording(*inputs, **options):
        with mock.patch.object(torch.Tensor, "is_cuda", False):
            calls.append((inputs, options, maviseg.refine(*inputs, **options)))
        return calls[-1][2]

    class StandIn:
        def replay(self):
            inputs, options, result = calls[-1]
            result.copy_(recording(*inputs, **options))
            calls.pop()

    nothing = dict.fromkeys(
        ("device", "graph", "Stream"), lambda *_, **__: contextlib.nullcontext()
    )
    with (
        mock.patch("maviseg.core.cuda_graph.refine", recording),
        mock.patch.object(torch.Tensor, "is_cuda", True),
        mock.patch.multiple(torch.cuda, CUDAGraph=StandIn, **nothing),
    ):
        yield calls
