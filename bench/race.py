"""Timing maviseg and its peers in alternation, so that a drifting machine treats them alike."""

import statistics
import time
from dataclasses import dataclass, field

import torch

from bench.memory import peak_extra_bytes

OURS = "maviseg"
# Idle BLAS and OpenMP threads spin for a while, and would slow whichever side came next.
PAUSE_SECONDS = 0.25
# A GPU that has idled runs at a lower clock, and one call is too short to time.
CALLS_IN_A_ROW_ON_A_GPU = 100


@dataclass
class Outcome:
    milliseconds: dict[str, float]  # each side's median
    peak_bytes: dict[str, int | None]
    tail_milliseconds: dict[str, float] = field(default_factory=dict)  # the 99th percentile

    def speedup(self, peer):
        return self.milliseconds[peer] / self.milliseconds[OURS]


def _seconds(call, calls=1, device="cpu"):
    start = time.perf_counter()
    for _ in range(calls):
        call()
    if device == "cuda":
        torch.cuda.synchronize()
    return (time.perf_counter() - start) / calls


def race(benchmark, ours, peers, rounds, device="cpu", warm=True, calls=1, tail_calls=0):
    """Each turn is a pause, a run of `calls` untimed unless `warm` is off, and a timed run.

    Our 99th percentile comes from `tail_calls` more calls, made back to back as in a user's loop.
    """
    seconds = {name: [] for name in (OURS, *peers)}

    def prepare(call):
        time.sleep(PAUSE_SECONDS if device == "cpu" else 0)
        if warm:
            _seconds(call, calls, device)

    def peers_turns():
        for name, call in peers.items():
            prepare(call)
            seconds[name].append(_seconds(call, calls, device))
        prepare(ours)

    def our_turn():
        seconds[OURS].append(_seconds(ours, calls, device))

    benchmark.pedantic(our_turn, setup=peers_turns, rounds=rounds)
    tail = [1e3 * _seconds(ours, 1, device) for _ in range(tail_calls)]
    return Outcome(
        {name: 1e3 * statistics.median(times) for name, times in seconds.items()},
        {name: peak_extra_bytes(call, device) for name, call in {OURS: ours, **peers}.items()},
        {OURS: statistics.quantiles(tail, n=100, method="inclusive")[-1]} if tail else {},
    )
