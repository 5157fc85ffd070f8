"""The tables that end a benchmark run."""

from collections import defaultdict

from bench.race import OURS
from bench.tables import markdown
from tests.reporting import machine

COST = "Cost of each stage"


class Report:
    def __init__(self):
        self._tables, self._recorded = defaultdict(list), []

    def recording(self, rows):
        """From now on, also appends each title and row to `rows`."""
        self._recorded = rows
        return self

    def add(self, title, row):
        row = {heading: str(cell) for heading, cell in row.items()}
        self._tables[title].append(row)
        self._recorded.append([title, row])

    def add_race(self, title, case, outcome, peer):
        speedup = outcome.speedup(peer)
        row = {"case": case, OURS: cost(outcome, OURS), peer: cost(outcome, peer)}
        if peer in outcome.winners:
            row["which is"] = outcome.winners[peer]
        if outcome.tail_milliseconds:
            row["our 99th percentile"] = f"{outcome.tail_milliseconds[OURS]:.1f} ms"
        row["speed-up"] = f"{speedup:.1f}×"
        self.add(title, row)

    def lines(self):
        if self._tables:
            yield hardware()
            yield "Times are medians. Memory is the peak beyond the inputs."
        for title in sorted(self._tables, key=lambda title: title.startswith(COST)):
            yield from ("", title, "", *markdown(self._tables[title]))


def cost(outcome, side):
    peak = outcome.peak_bytes[side]
    memory = "" if peak is None else f", {peak / 1e6:.0f} MB"
    return f"{outcome.milliseconds[side]:.{2 if outcome.milliseconds[side] < 2 else 1}f} ms{memory}"


def hardware():
    found = machine()
    gpus = ", ".join(gpu["name"] for gpu in found["gpus"]) or "no GPU"
    return (
        f"{found['processor']} ({found['instruction_set']}), {found['threads']} threads; {gpus}; "
        f"torch {found['versions']['torch']}"
    )
