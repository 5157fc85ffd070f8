"""The cost table on a GPU. With --rehearse the same code runs in Triton's interpreter."""

import contextlib
from functools import partial

import pytest
import torch

import maviseg
from bench import peers
from bench.cost import STAGES, Case, add_row
from tests.gpu.stand_in_graph import stand_in_graphs
from tests.support import GPU_CONTRACT, assert_contract

# The interpreter computes both sides of a `where` in NumPy, which warns about the unused one.
pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")


@pytest.fixture(scope="module", params=["attention", "flat", "gaussian"])
def case(request, pytestconfig):
    rehearsal = pytestconfig.getoption("rehearse")
    if not (rehearsal or torch.cuda.is_available()):
        pytest.skip("needs a GPU, or --rehearse")
    return Case(request.param, "cpu" if rehearsal else "cuda", "triton", rehearsal or None)


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("check_finite", [True, False], ids=["checked", "unchecked"])
def test_stage(case, stage, check_finite, race_on_gpu, report):
    ours, theirs = case.checked_sides(stage, GPU_CONTRACT, check_finite)
    label = f"{case.name}, {'checked' if check_finite else 'unchecked'}"
    add_row(report, "a GPU", stage, label, race_on_gpu(ours, theirs))


def test_cuda_graph(case, race_on_gpu, report):
    """The sparse peer can't be captured, because its shapes depend on the data."""
    with stand_in_graphs() if case.device == "cpu" else contextlib.nullcontext():
        graphed = maviseg.GraphedRefine(*case.tensors, backend="triton")
        ours = partial(graphed, graphed.scores, graphed.features)
        assert_contract(ours(), case.refined, **GPU_CONTRACT)
    dense = partial(peers.refine, peers.DENSE, *case.tensors)
    theirs = {peers.HALF: partial(peers.refine, peers.HALF, *case.tensors), peers.DENSE: dense}
    if case.device == "cuda":
        dense()
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            dense()
        theirs[peers.DENSE] = graph.replay
    add_row(report, "a GPU", "refine", f"{case.name}, as a CUDA graph", race_on_gpu(ours, theirs))
