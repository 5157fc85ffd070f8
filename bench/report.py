"""The tables that end a benchmark run."""

import platform
import re
from collections import defaultdict
from pathlib import Path

import torch

from bench.race import OURS

COST = "Cost of each stage"


class Report:
    def __init__(self):
        self._tables = defaultdict(list)

    def add(self, title, row):
        self._tables[title].append(row)

    def add_race(self, title, case, outcome, peer, target=None):
        speedup = outcome.speedup(peer)
        row = {"case": case, OURS: cost(outcome, OURS), peer: cost(outcome, peer)}
        row["speed-up"] = f"{speedup:.2f}×"
        if target:
            row["target"] = f"{target}×: {'met' if speedup >= target else 'MISSED'}"
        self.add(title, row)

    def lines(self):
        if self._tables:
            yield hardware()
            yield "Times are medians. Memory is the peak beyond the inputs."
        for title in sorted(self._tables, key=lambda title: title.startswith(COST)):
            yield from ("", title, "", *_markdown(self._tables[title]))


def cost(outcome, side):
    peak = outcome.peak_bytes[side]
    memory = "" if peak is None else f", {peak / 1e6:.0f} MB"
    return f"{outcome.milliseconds[side]:.{2 if outcome.milliseconds[side] < 2 else 1}f} ms{memory}"


def hardware():
    from maviseg.backends import cpu as cpu_backend

    listing = Path("/proc/cpuinfo")
    named = listing.exists() and re.search(r"model name\s*: (.*)", listing.read_text())
    gpu = torch.cuda.get_device_name() if torch.cuda.is_available() else "no GPU"
    return (
        f"{named[1] if named else platform.machine()} ({cpu_backend.instruction_set()}), "
        f"{torch.get_num_threads()} threads; {gpu}; torch {torch.__version__}"
    )


def _markdown(rows):
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    cells = [headings, *([str(row.get(heading, "")) for heading in headings] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for line in cells:
        yield "| " + " | ".join(map(str.ljust, line, widths)) + " |"
