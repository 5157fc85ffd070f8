"""The paper's cost table, stage by stage, with ours and the peers' beside it."""

from functools import partial

import pytest
import torch

import maviseg
from bench import inputs, peers
from bench.flux_models import NARROW, Flux
from bench.race import OURS
from bench.report import COST, cost
from maviseg.cli.demo import ASSETS
from maviseg.evaluation.benchmarks import benchmark_named
from tests import reference
from tests.support import CPU_CONTRACT, GPU_CONTRACT, assert_contract, relative_error

PAPER = {
    "capture": "2578.1 ms, 2.9 GB",
    "prototypes": "1.5 ms, <0.01 GB",
    "graph": "6.8 ms, 0.34 GB",
    "diffusion": "3.6 ms, 0.15 GB",
    "refine": "11.9 ms",
}
BACKENDS = {"cpu": "cpu", "cuda": "triton"}


def add_row(report, device, stage, case, outcome):
    title = f"{COST} on {device}: N = 4096, d = 3072, K = 27; the paper's figures are for an A100"
    row = {"stage": stage, "input": case, "the paper's": PAPER[stage], OURS: cost(outcome, OURS)}
    for peer in list(outcome.milliseconds)[1:]:
        row[peer] = f"{cost(outcome, peer)} ({outcome.speedup(peer):.1f}×)"
    report.add(title, row)


def test_capture(device, race, report, pytestconfig):
    if name := pytestconfig.getoption("model"):
        segmenter = maviseg.Segmenter(name, device=device)
        words = benchmark_named("voc").vocabulary()[0].words
        call = partial(segmenter.capture, ASSETS / "demo.jpg", words)
        case = "{}, {}×{}".format(segmenter.source["name"], *call().features.shape[-2:])
    else:
        call, case = Flux(device, 32, **NARROW).capture, "random 1024×384 FLUX; see --model"
    outcome = race(call, {}, rounds=2, device=device, warm=device != "cpu")
    add_row(report, device, "capture", case, outcome)


class Case:
    """One input with a bank, its float64 answers, and each stage as a call for every side."""

    def __init__(self, name):
        self.name = name
        scores, features = inputs.paper_shape(name)
        bank = peers.unit_rows(scores.softmax(1).T @ features)
        self.tensors = scores, features, bank
        self.fused = reference.fuse_scores(*self.tensors)
        self.refined = reference.refine(*self.tensors)

    def sides(self, stage, device):
        """Our call, the peers' calls, the right answer, and what turns a result into it."""
        scores, features, bank = (tensor.to(device) for tensor in self.tensors)
        field, names = self.fused.float().to(device), peers.ON_DEVICE[device]
        backend = {"backend": BACKENDS[device]}
        whole = partial(maviseg.refine, scores, features, bank, **backend)

        def peer_graph(name):
            return peers.GRAPHS[name](peers.unit_rows(features), 60)

        def diffuse(graph):
            ours = isinstance(graph, maviseg.Graph)
            return (partial(maviseg.diffuse, **backend) if ours else peers.diffuse)(graph, field)

        if stage == "prototypes":
            theirs = {names[0]: lambda: peers.fuse_scores(scores, peers.unit_rows(features), bank)}
            return partial(whole, iterations=0), theirs, self.fused, torch.clone
        if stage == "graph":
            ours = partial(maviseg.build_graph, features, **backend)
            return ours, {n: partial(peer_graph, n) for n in names}, self.refined, diffuse
        if stage == "diffusion":
            ours = partial(diffuse, maviseg.build_graph(features, **backend))
            theirs = {name: partial(diffuse, peer_graph(name)) for name in names}
            return ours, theirs, self.refined, torch.clone
        theirs = {name: partial(peers.refine, name, scores, features, bank) for name in names}
        return whole, theirs, self.refined, torch.clone


@pytest.fixture(scope="module", params=["attention", "gaussian"])
def case(request):
    return Case(request.param)


@pytest.mark.parametrize("stage", ["prototypes", "graph", "diffusion", "refine"])
def test_stage(case, stage, device, race, report):
    ours, theirs, expected, finish = case.sides(stage, device)
    assert_contract(finish(ours()), expected, **CPU_CONTRACT if device == "cpu" else GPU_CONTRACT)
    for name, call in theirs.items():
        # Plain float16 cosines are too coarse for the contract, but must still do the same job.
        assert relative_error(finish(call()), expected) < (5e-2 if name == peers.HALF else 5e-4)
    add_row(report, device, stage, case.name, race(ours, theirs, device=device))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_graph(case, race, report):
    graphed = maviseg.GraphedRefine(*(tensor.cuda() for tensor in case.tensors), backend="triton")
    ours = partial(graphed, graphed.scores, graphed.features)
    assert_contract(ours(), case.refined, **GPU_CONTRACT)
    outcome = race(ours, case.sides("refine", "cuda")[1], device="cuda")
    add_row(report, "cuda", "refine", f"{case.name}, as a CUDA graph", outcome)
