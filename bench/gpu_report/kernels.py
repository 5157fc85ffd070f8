"""The time of each kernel inside a CUDA graph, as torch's profiler sees it."""

import re
from collections import Counter, defaultdict
from functools import partial

import torch
from torch.profiler import ProfilerActivity, profile

import maviseg
from bench.gpu_report import cases, clock, findings
from bench.gpu_report.timing import UNCHECKED

REPLAYS = 20


def _microseconds(call):
    """By kernel, in the order of their first launches, and summed over a call."""
    call()
    replay, totals = clock.graphed(call), Counter()
    clock.milliseconds({"to raise the clock": replay})
    with profile(activities=[ProfilerActivity.CUDA]) as heard:
        for _ in range(REPLAYS):
            replay()
        torch.cuda.synchronize()
    for event in sorted(heard.events(), key=lambda event: event.time_range.start):
        if event.device_type.name == "CUDA":
            of_extension = re.match(r"maviseg::.*?::(\w+)\(", event.name)
            name = of_extension[1] if of_extension else event.name.removesuffix("_kernel")
            totals[name] += event.time_range.elapsed_us() / REPLAYS
    return totals


def run(options):
    if options.rehearse:
        return findings.left_out("The profiler needs a real GPU")
    rows, makers = defaultdict(dict), cases.makers(captures=options.capture)
    for name, make in makers.items():
        case = make()
        inputs = case.scores, case.features, case.bank
        call = partial(maviseg.refine, *inputs, time_dim=1, **UNCHECKED)
        for kernel, time in _microseconds(call).items():
            rows[kernel][name] = f"{time:.0f}"
    for kernel, times in rows.items():
        cells = {name: times.get(name, "") for name in makers}
        findings.row("Microseconds of `refine`:", {"kernel": f"`{kernel}`", **cells})
