"""Fills in docs/reference/performance.md's tables and draws its plot, from the runs in docs/.

python -m docs.scripts.show_benchmarks
"""

import json
import re
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bench.tables import markdown

DOCS = Path(__file__).parents[1]
PLOTTED = "test_photographs", "test_paper_shape", "test_blank_half"
COLOURS = {"maviseg": "#d95f02", "fastest peer": "#4d6f91"}


def read_results() -> dict[str, Any]:
    runs = (json.loads(path.read_text("utf-8")) for path in sorted(DOCS.glob("benchmarks*.json")))
    return {name: result for run in runs for name, result in run["benchmarks"]["results"].items()}


def filled(page: str) -> str:
    """Each `<!-- table: START -->` gets the rows of the tables whose titles have that start."""
    rows = [row for result in read_results().values() for row in result.get("rows", [])]

    def table(match: re.Match[str]) -> str:
        lines = markdown([row for title, row in rows if title.startswith(match[1])])
        return "\n".join([f"<!-- table: {match[1]} -->", *lines, "<!-- end -->"])

    return re.sub(r"<!-- table: (.*?) -->.*?<!-- end -->", table, page, flags=re.DOTALL)


def draw() -> None:
    cases = {
        result["rows"][0][1]["case"]: result["milliseconds"]
        for name, result in read_results().items()
        if any(test in name for test in PLOTTED)
    }
    figure = Figure((8, 5.5), layout="constrained")
    axes = figure.subplots()
    for shift, (side, colour) in zip((-0.2, 0.2), COLOURS.items(), strict=True):
        times = [case[side] for case in cases.values()]
        bars = axes.barh(
            [n + shift for n in range(len(cases))], times, 0.4, color=colour, label=side
        )
        labels = [
            f"{case[side]:.0f} ms" if side == "maviseg" else f"{case[side] / case['maviseg']:.1f}×"
            for case in cases.values()
        ]
        axes.bar_label(bars, labels, padding=3, fontsize=8)
    axes.set_yticks(range(len(cases)), list(cases))
    axes.set(xlabel="median milliseconds", ylim=(len(cases) - 0.5, -0.5))
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0.1)
    figure.suptitle("refine on two cores, at N = 4096, d = 3072, K = 27")
    figure.legend(loc="outside lower center", ncols=2)
    figure.savefig(DOCS / "images/peers.png", dpi=100)


if __name__ == "__main__":
    path = DOCS / "reference/performance.md"
    path.write_text(filled(path.read_text("utf-8")), "utf-8")
    draw()
