"""Timing maviseg and its peers in alternation, so that a drifting machine treats them alike."""

import statistics
import time
from dataclasses import dataclass

import torch

from bench.memory import peak_extra_bytes

OURS = "maviseg"
# Idle BLAS and OpenMP threads spin for a while, and would slow whichever side came next.
PAUSE_SECONDS = 0.25


@dataclass
class Outcome:
    milliseconds: dict[str, float]  # each side's median
    peak_bytes: dict[str, int | None]

    def speedup(self, peer):
        return self.milliseconds[peer] / self.milliseconds[OURS]


def race(benchmark, ours, peers, rounds, device="cpu", warm=True):
    """Each turn is a pause, one untimed call unless `warm` is off, and one timed call."""
    seconds = {name: [] for name in (OURS, *peers)}
    synchronise = torch.cuda.synchronize if device == "cuda" else lambda: None

    def prepare(call):
        time.sleep(PAUSE_SECONDS)
        if warm:
            call()
        synchronise()

    def timed(name, call):
        start = time.perf_counter()
        call()
        synchronise()
        seconds[name].append(time.perf_counter() - start)

    def peers_turns():
        for name, call in peers.items():
            prepare(call)
            timed(name, call)
        prepare(ours)

    benchmark.pedantic(lambda: timed(OURS, ours), setup=peers_turns, rounds=rounds)
    outcome = Outcome(
        {name: 1e3 * statistics.median(times) for name, times in seconds.items()},
        {name: peak_extra_bytes(call, device) for name, call in {OURS: ours, **peers}.items()},
    )
    benchmark.extra_info.update(vars(outcome))
    return outcome
