import contextlib

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import maviseg
from tests.support import clustered


def test_replay_equals_the_eager_call(gpu):
    bank = torch.randn(5, 64)
    cases = [(torch.randn(500, 5, device=gpu), clustered(500, 64).to(gpu)) for _ in range(3)]
    graphed = maviseg.GraphedRefine(*cases[0], bank.numpy())
    for case, found in [(case, graphed(*case)) for case in cases]:
        assert torch.equal(found, maviseg.refine(*case, bank.to(gpu)))


def test_nothing_synchronises(gpu):
    inputs = [
        each.to(gpu) for each in (torch.randn(500, 5), clustered(500, 64), torch.randn(5, 64))
    ]
    expected = maviseg.refine(*inputs)
    torch.cuda.set_sync_debug_mode("error")
    try:
        found = maviseg.refine(*inputs, check_finite=False)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert torch.equal(found, expected)


def test_no_operation_needs_a_value_on_the_host(device):
    from maviseg.backends import operators

    seen = set()

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            seen.add(op)
            return op(*args, **kwargs or {})

    scores, features, bank = (
        torch.randn(*shape, device=device) for shape in [(1, 20, 3), (1, 20, 8), (3, 8)]
    )
    with Recorder():
        distances, indices, similarities = operators._knn(features, bank, 5, "triton", False)
        field = operators._fuse_scores(scores, similarities, bank, 0.5, "triton", False)
        operators._diffuse(
            *operators._build_graph(distances, indices, 3, "triton"),
            field,
            0.9,
            0.98,
            2,
            "triton",
            False,
        )
    # Indexing is tagged for its boolean form; the meta-device test shows that ours is by integers.
    waiting = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
    assert len(seen) > 20
    assert {op for op in seen if waiting & set(op.tags)} <= {torch.ops.aten.index.Tensor}


def test_cpu_tensors_are_refused():
    with pytest.raises(ValueError, match="needs a GPU"):
        maviseg.GraphedRefine(torch.randn(9, 2), torch.randn(9, 3))


def test_glue_against_a_stand_in_graph(monkeypatch):
    from maviseg import cuda_graph

    calls = []

    def recording(*inputs, **options):
        calls.append((inputs, options, maviseg.refine(*inputs, **options)))
        return calls[-1][2]

    class StandIn:
        def replay(self):
            inputs, options, result = calls[-1]
            result.copy_(maviseg.refine(*inputs, **options))

    monkeypatch.setattr(cuda_graph, "refine", recording)
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    monkeypatch.setattr(torch.cuda, "CUDAGraph", StandIn)
    for name in ("device", "graph", "Stream"):
        monkeypatch.setattr(torch.cuda, name, lambda *_, **__: contextlib.nullcontext())

    bank, first, second = (
        torch.randn(3, 8),
        *((torch.randn(40, 3), torch.randn(40, 8)) for _ in "12"),
    )
    graphed = maviseg.GraphedRefine(*first, bank, alpha=0.5)
    assert [options.get("check_finite", True) for _, options, _ in calls] == [True, False]
    for case, found in [(case, graphed(*case)) for case in (second, first)]:
        assert torch.equal(found, maviseg.refine(*case, bank, alpha=0.5))
    with pytest.raises(ValueError, match=r"scores is .* recorded for"):
        graphed(torch.randn(40, 4), first[1])
