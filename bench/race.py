"""Timing maviseg and its peers in alternation, so that a drifting machine treats them alike."""

import statistics
import time
from dataclasses import dataclass, field

import torch

from bench.memory import peak_extra_bytes

OURS = "maviseg"
# Idle BLAS and OpenMP threads spin for a while, and would slow whichever side came next.
PAUSE_SECONDS = 0.25
# A call this long gains nothing from an untimed one before it.
LONG_SECONDS = 0.4


@dataclass
class Outcome:
    milliseconds: dict[str, float]  # each side's median
    peak_bytes: dict[str, int | None]
    tail_milliseconds: dict[str, float] = field(default_factory=dict)  # the 99th percentile
    winners: dict[str, str] = field(default_factory=dict)  # the way that each such peer stands for

    def speedup(self, peer):
        return self.milliseconds[peer] / self.milliseconds[OURS]


def percentile(times, rank):
    return statistics.quantiles(times, n=100, method="inclusive")[rank - 1]


def milliseconds_of_each(call, calls, device="cpu"):
    """Back to back, as in a user's loop."""
    return [1e3 * seconds_a_call(call, 1, device) for _ in range(calls)]


def seconds_a_call(call, calls=1, device="cpu"):
    start = time.perf_counter()
    for _ in range(calls):
        call()
    if device == "cuda":
        torch.cuda.synchronize()
    return (time.perf_counter() - start) / calls


def race(benchmark, ours, peers, rounds, device="cpu", warm=True, calls=1, tail_calls=0):
    """Each turn is a pause, a run of `calls` untimed unless `warm` is off, and a timed run.

    A peer may be a dictionary of several ways to do the job. All take turns, and the quickest
    counts. Our 99th percentile comes from `tail_calls` more calls.
    """
    sides = {OURS: ours, **peers}
    ways = {name: side if isinstance(side, dict) else {name: side} for name, side in sides.items()}
    seconds = {name: {way: [] for way in ways[name]} for name in sides}

    def prepare(call, earlier):
        time.sleep(PAUSE_SECONDS if device == "cpu" else 0)
        if warm and not (earlier and min(earlier) > LONG_SECONDS):
            seconds_a_call(call, calls, device)

    def peers_turns():
        for name in peers:
            for way, call in ways[name].items():
                prepare(call, seconds[name][way])
                seconds[name][way].append(seconds_a_call(call, calls, device))
        prepare(ours, seconds[OURS][OURS])

    def our_turn():
        seconds[OURS][OURS].append(seconds_a_call(ours, calls, device))

    benchmark.pedantic(our_turn, setup=peers_turns, rounds=rounds)
    tail = milliseconds_of_each(ours, tail_calls, device)
    best = {
        name: min((statistics.median(times), way) for way, times in seconds[name].items())
        for name in sides
    }
    return Outcome(
        {name: 1e3 * median for name, (median, _) in best.items()},
        {name: peak_extra_bytes(ways[name][way], device) for name, (_, way) in best.items()},
        {OURS: percentile(tail, 99)} if tail else {},
        {name: way for name, (_, way) in best.items() if way != name},
    )
