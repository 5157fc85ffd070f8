"""The cost table on a GPU. With --rehearse the same code runs in the emulator."""

import contextlib
from functools import cache, partial

import pytest
import torch

import maviseg
from bench import peers
from bench.cost import STAGES, Case, add_row
from tests.gpu.stand_in_graph import stand_in_graphs
from tests.support import GPU_CONTRACT, assert_contract


@pytest.fixture(scope="module")
def case_named(pytestconfig, photographs):
    if tokens := pytestconfig.getoption("rehearse"):
        from tests.gpu.emulator.checking import checking_stages
        from tests.gpu.emulator.gpu import EmulatedGpu

        with checking_stages(EmulatedGpu("sm_80"), ["shuffled"]):
            yield cache(lambda name: Case(photographs, name, "cpu", "triton", tokens))
    elif torch.cuda.is_available():
        yield cache(lambda name: Case(photographs, name, "cuda", "triton"))
    else:
        pytest.skip("needs a GPU, or --rehearse")


@pytest.mark.parametrize("name", ["gaussian", "attention", "flat"])
@pytest.mark.parametrize("stage", STAGES)
def test_stage(stage, name, case_named, race_on_gpu, report):
    sides = case_named(name).checked_sides(stage, GPU_CONTRACT)
    add_row(report, "a GPU", stage, name, race_on_gpu(*sides))


# What checks and launches cost doesn't depend on the features, so one input serves.
def test_gaussian_unchecked(case_named, race_on_gpu, report):
    sides = case_named("gaussian").checked_sides("refine", GPU_CONTRACT, check_finite=False)
    add_row(report, "a GPU", "refine", "gaussian, unchecked", race_on_gpu(*sides))


def test_gaussian_as_a_cuda_graph(case_named, race_on_gpu, report):
    """The sparse peer can't be captured, because its shapes depend on the data."""
    case = case_named("gaussian")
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
