"""The paper's cost table, stage by stage, with ours and the peers' beside it."""

from functools import cached_property, partial

import torch

import maviseg
from bench import peers
from bench.race import OURS
from bench.report import COST, cost
from tests import reference
from tests.support import CPU_CONTRACT, assert_contract, relative_error

PAPER = {
    "capture": "2578.1 ms, 2.9 GB",
    "fuse_scores": "1.5 ms, <0.01 GB",
    "build_graph": "6.8 ms, 0.34 GB",
    "diffuse": "3.6 ms, 0.15 GB",
    "refine": "11.9 ms",
}
STAGES = list(PAPER)[1:]


def add_row(report, device, stage, case, outcome):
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

    def __init__(self, photographs, name):
        self.name, (scores, features) = name, photographs.paper_shape(name)
        self.tensors = scores, features, peers.unit_rows(scores.softmax(1).T @ features)
        self.fused = reference.fuse_scores(*self.tensors)
        self.refined = reference.refine(*self.tensors)
        self._peers = peers.IN_THE_COST_TABLE

    @cached_property
    def _graph(self):
        return maviseg.build_graph(self.tensors[1])

    def _sides(self, stage):
        """Our call, the peers' calls, the right answer, and what turns a result into it."""
        (scores, features, bank), field = self.tensors, self.fused.float()
        options = {"backend": "cpu"}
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

    def checked_sides(self, stage):
        """Our call and the peers', after checking every result."""
        ours, theirs, expected, finish = self._sides(stage)
        assert_contract(finish(ours()), expected, **CPU_CONTRACT)
        for call in theirs.values():
            assert relative_error(finish(call()), expected) < 1e-3
        return ours, peers.as_sides(theirs)
