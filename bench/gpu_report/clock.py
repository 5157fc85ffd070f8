"""Timing calls on a GPU, as they are and in a CUDA graph."""

import math
import statistics

import torch

from bench.race import seconds_a_call

ROUNDS = 3
# A GPU that has idled runs at a lower clock, and one call is too short to time.
SECONDS_A_TURN = 0.03


def milliseconds(calls):
    """For each of these, the median of its turns, which they take in alternation."""
    counts = {}
    for name, call in calls.items():
        counts[name] = max(math.ceil(SECONDS_A_TURN / seconds_a_call(call, 1, "cuda")), 1)
        seconds_a_call(call, counts[name], "cuda")
    turns = [
        {name: seconds_a_call(call, counts[name], "cuda") for name, call in calls.items()}
        for _ in range(ROUNDS)
    ]
    return {name: 1e3 * statistics.median(turn[name] for turn in turns) for name in calls}


def graphed(call):
    """A function that replays the call, and returns its result. Make the call once before."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = call()

    def replay(_holds_the_inputs=call):
        graph.replay()
        return result

    return replay
