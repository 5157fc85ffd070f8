"""The paper's cost table, stage by stage, with ours and the peers' beside it."""

from functools import cached_property, partial

import torch

import maviseg
from bench import peers
from bench.race import OURS
from bench.report import COST, cost
from tests import reference
from tests.support import assert_contract, relative_error

PAPER = {
    "capture": "2578.1 ms, 2.9 GB",
    "fuse_scores": "1.5 ms, <0.01 GB",
    "build_graph": "6.8 ms, 0.34 GB",
    "diffuse": "3.6 ms, 0.15 GB",
    "refine": "11.9 ms",
}
STAGES = list(PAPER)[1:]


def add_row(report, device, stage, case, outcome):
    if outcome is None:  # a rehearsal has no times worth showing
        return
    title = f"{COST} on {device}: N = 4096, d = 3072, K = 27; the paper's figures are for an A100"
    row = {"stage": stage, "input": case, "the paper's": PAPER[stage], OURS: cost(outcome, OURS)}
    for peer in list(outcome.milliseconds)[1:]:
        row[peer] = f"{cost(outcome, peer)} ({outcome.speedup(peer):.1f}×)"
        # The compositions differ only in their search.
        if stage in ("build_graph", "refine") and peer in outcome.winners:
            row[peer] += f", {outcome.winners[peer]}"
    report.add(title, row)


class Case:
    """One input with a bank, its float64 answers, and each stage as a call for every side."""

    def __init__(self, photographs, name, device, backend, tokens=None):
        self.name, self.device, self._backend = name, device, backend
        step = 4096 // (tokens or 4096)
        scores, features = (each[::step].contiguous() for each in photographs.paper_shape(name))
        on_host = scores, features, peers.unit_rows(scores.softmax(1).T @ features)
        self.fused, self.refined = reference.fuse_scores(*on_host), reference.refine(*on_host)
        self.tensors = tuple(tensor.to(device) for tensor in on_host)
        self._peers = peers.OF_BACKEND[backend]

    @cached_property
    def _graph(self):
        return maviseg.build_graph(self.tensors[1])

    def _sides(self, stage, check_finite):
        """Our call, the peers' calls, the right answer, and what turns a result into it."""
        (scores, features, bank), field = self.tensors, self.fused.float().to(self.device)
        options = {"backend": self._backend, "check_finite": check_finite}
        whole = partial(maviseg.refine, *self.tensors, **options)

        def peer_graph(name):
            return peers.GRAPHS[name](peers.unit_rows(features), 60)

        def diffuse(graph):
            ours = isinstance(graph, maviseg.Graph)
            return (maviseg.diffuse if ours else peers.diffuse)(graph, field)

        if stage == "fuse_scores":
            theirs = {
                self._peers[0]: lambda: peers.fuse_scores(scores, peers.unit_rows(features), bank)
            }
            return partial(whole, iterations=0), theirs, self.fused, torch.clone
        if stage == "build_graph":
            ours = partial(maviseg.build_graph, features, **options)
            return ours, {n: partial(peer_graph, n) for n in self._peers}, self.refined, diffuse
        if stage == "diffuse":
            theirs = {name: partial(diffuse, peer_graph(name)) for name in self._peers}
            return (
                partial(maviseg.diffuse, self._graph, field, **options),
                theirs,
                self.refined,
                torch.clone,
            )
        theirs = {name: partial(peers.refine, name, *self.tensors) for name in self._peers}
        return whole, theirs, self.refined, torch.clone

    def checked_sides(self, stage, contract, check_finite=True):
        """Our call and the peers', after checking every result."""
        ours, theirs, expected, finish = self._sides(stage, check_finite)
        assert_contract(finish(ours()), expected, **contract)
        if check_finite and self._backend == "triton":
            # On a GPU the wait is a real share of the time, so the peers check their input too.
            checked = {"diffuse": [self.tensors[0]], "build_graph": [self.tensors[1]]}.get(
                stage, self.tensors
            )
            theirs = {name: partial(peers.checking, checked, call) for name, call in theirs.items()}
        for name, call in theirs.items():
            # Plain float16 cosines are too coarse for the contract, but must still do the same job.
            assert relative_error(finish(call()), expected) < (5e-2 if name == peers.HALF else 1e-3)
        return ours, peers.as_sides(theirs)
