"""Draws docs/images/peers.png: python docs/scripts/plot_bench.py BENCHMARK_JSON"""

import json
import sys
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLOURS = {
    "maviseg": "#d95f02",
    "fastest peer": "#4d6f91",
    "FAISS": "#8fa9c2",
    "dense PyTorch": "#c5d2de",
}


def draw(axes: Axes, title: str, cases: dict[str, dict[str, float]]) -> None:
    sides = list(next(iter(cases.values())))
    height = 0.84 / len(sides)
    for number, side in enumerate(sides):
        times = [case[side] for case in cases.values()]
        places = [row + (number + 0.5) * height - 0.42 for row in range(len(cases))]
        bars = axes.barh(places, times, height, color=COLOURS[side], label=side)
        ratios = [case[side] / case["maviseg"] for case in cases.values()]
        labels = [
            f"{time:.0f} ms" if side == "maviseg" else f"{ratio:.1f}×"
            for time, ratio in zip(times, ratios, strict=True)
        ]
        axes.bar_label(bars, labels, padding=3, fontsize=8)
    axes.set_yticks(range(len(cases)), list(cases))
    axes.set(title=title, xlabel="median milliseconds", ylim=(len(cases) - 0.5, -0.5))
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0.1)


def main(path: str) -> None:
    alone, with_bank = {}, {}
    for run in json.loads(Path(path).read_text())["benchmarks"]:
        test, params = run["name"].split("[")[0], run["params"]
        if test in ("test_paper_shape", "test_other_photographs"):
            alone[params["name"]] = run["extra_info"]["milliseconds"]
        elif test == "test_stage" and (params["stage"], params["device"]) == ("refine", "cpu"):
            with_bank[params["case"]] = run["extra_info"]["milliseconds"]
    figure = Figure((11, 5.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    draw(left, "Default arguments", alone)
    draw(right, "With a prototype bank", with_bank)
    figure.suptitle("The whole of refine at N = 4096, d = 3072, K = 27")
    figure.legend(*right.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(Path(__file__).parents[1] / "images/peers.png", dpi=110)


if __name__ == "__main__":
    main(sys.argv[1])
