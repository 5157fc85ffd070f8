"""An evaluation's pictures: its plots, a bank's, and a mask beside its truth."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from maviseg.evaluation.benchmarks import VOID
from maviseg.harvesting.separability import Separability
from maviseg.io import drawing

Rows = Sequence[Mapping[str, Any]]
_TITLES = {"miou": "mIoU", "pacc": "pixel accuracy", "map": "mAP"}


def _rendered(figure: Figure) -> Image.Image:
    figure.set_dpi(120)
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    return Image.frombytes("RGBA", size, pixels).convert("RGB")


def _panels(rows: int, columns: int, height: float = 3.0) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(3.4 * max(columns, 2), height * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in panels:
        panel.grid(alpha=0.3)
    return figure, panels


def _curve(panel: Any, rows: Rows, x: str, y: str, label: str | None = None) -> None:
    """Settings are spaced evenly, whatever their values."""
    panel.plot([str(row[x]) for row in rows], [row[y] for row in rows], "o-", label=label)
    panel.set(xlabel=x.replace("_", " "), ylabel=_TITLES.get(y, y.replace("_", " ")))
    panel.tick_params(labelsize=8)
    panel.ticklabel_format(axis="y", useOffset=False)


def _ablation(rows: Rows) -> Figure:
    figure, panels = _panels(1, 3, height=3.6)
    steps = "diffusion", "ensemble", "prototypes", "edges"
    names = [" + ".join(filter(row.get, steps)) or "none" for row in rows]
    for panel, (metric, title) in zip(panels, _TITLES.items(), strict=True):
        panel.plot([row[metric] for row in rows], names, "o")
        panel.axvline(rows[0][metric], color="grey", linestyle=":")
        panel.set(xlabel=title, ylim=(len(rows) - 0.5, -0.5))
        panel.tick_params(labelleft=panel is panels[0], labelsize=8)
    return figure


def _sweeps(rows: Rows) -> Figure:
    parameters = list(dict.fromkeys(row["parameter"] for row in rows))
    figure, panels = _panels(len(parameters), 3, height=2.0)
    for position, panel in enumerate(panels):
        parameter = parameters[position // 3]
        swept = [{**row, parameter: row["value"]} for row in rows if row["parameter"] == parameter]
        _curve(panel, swept, parameter, list(_TITLES)[position % 3])
    return figure


def _layers(rows: Rows) -> Figure:
    figure, panels = _panels(1, 3)
    for panel, metric in zip(panels, _TITLES, strict=True):
        for refined, label in ((False, "unrefined"), (True, "refined")):
            _curve(
                panel, [row for row in rows if row["refined"] == refined], "layer", metric, label
            )
    panels[0].legend()
    return figure


def _convergence(rows: Rows) -> Figure:
    figure, (quality, residual) = _panels(1, 2)
    _curve(quality, rows, "iterations", "miou")
    _curve(residual, rows[1:], "iterations", "residual")
    residual.set_yscale("log")
    return figure


def _graph(rows: Rows) -> Figure:
    figure, panels = _panels(2, 3)
    for panel, key in zip(panels, ("degree", "in_class", "concentration", *_TITLES), strict=True):
        _curve(panel, rows, "neighbors", key)
    return figure


def _interactive(rows: Rows) -> Figure:
    figure, panels = _panels(1, 2)
    for panel, key, title in zip(panels, ("iou", "setbacks"), ("IoU", "setbacks"), strict=True):
        panel.plot([row["clicks"] for row in rows], [row[key] for row in rows], "o-")
        panel.set(xlabel="clicks", ylabel=title, ylim=(0, 1), xticks=range(0, len(rows), 5))
    return figure


def _per_class(results: Mapping[str, Any]) -> Figure:
    before, after = results["unrefined"]["per_class_iou"], results["per_class_iou"]
    names = sorted(
        (name for name in after if after[name] or before[name]), key=lambda name: before[name] or 0
    )
    figure, (panel,) = _panels(1, 1, height=1.5 + 0.2 * len(names))
    for label, ious in (("unrefined", before), ("refined", after)):
        panel.plot([ious[name] or 0 for name in names], range(len(names)), "o", label=label)
    panel.set_yticks(range(len(names)), names, parse_math=False)
    panel.set(xlabel="IoU", ylim=(-1, len(names)))
    panel.legend()
    return figure


def _transfer(rows: Rows) -> Figure:
    figure, panels = _panels(1, 3)
    for panel, metric in zip(panels, _TITLES, strict=True):
        _curve(
            panel,
            [{**row, "pool": row["pool"].replace("$", r"\$")} for row in rows],
            "pool",
            metric,
        )
    return figure


def separability_plot(names: Sequence[str], statistics: Separability) -> Image.Image:
    side = min(4 + 0.1 * len(names), 16)
    figure = Figure(figsize=(1.7 * side, side), layout="constrained")
    matrix, spectrum = figure.subplots(1, 2, width_ratios=[2, 1])
    figure.colorbar(matrix.imshow(statistics.cosines), label="cosine between prototypes")
    if len(names) <= 150:
        captions, style = [name[:24] for name in names], {"fontsize": 7, "parse_math": False}
        matrix.set_xticks(range(len(names)), captions, rotation=90, **style)
        matrix.set_yticks(range(len(names)), captions, **style)
    values = statistics.singular_values
    spectrum.plot(range(1, len(values) + 1), values, "o-")
    title = f"effective rank {statistics.effective_rank:.1f} of {len(names)}"
    spectrum.set(title=title, xlabel="rank", ylabel="singular value", ylim=(0, None))
    return _rendered(figure)


_PLOTS: dict[str, Callable[[Rows], Figure]] = {
    "ablation": _ablation,
    "sweeps": _sweeps,
    "layers": _layers,
    "convergence": _convergence,
    "graph": _graph,
    "transfer": _transfer,
    "interactive": _interactive,
}


def plots_of(results: Mapping[str, Any]) -> Iterator[tuple[str, Image.Image]]:
    figures = {name: _PLOTS[name](rows) for name, rows in results["experiments"].items()}
    protocol = results["protocol"]
    for name, figure in (figures | {"per_class": _per_class(results)}).items():
        caption = (
            f"{results['benchmark']}, {results['images']} images; "
            f"vocabulary: {protocol['vocabulary']}; {protocol['readout']}"
        )
        figure.suptitle(caption, fontsize=10)
        yield name, _rendered(figure)


def mask_and_sheet(
    image: Image.Image, classes: Sequence[str], labels: dict[str, np.ndarray]
) -> tuple[Image.Image, Image.Image]:
    """`labels` holds the maps under "Truth", "Unrefined" and "Refined". Void is left untinted."""
    panels = {"Photograph": image}
    for caption, each in labels.items():
        tinted = drawing.tint(image, np.where(each == VOID, 0, each), classes)
        panels[caption] = Image.composite(image, tinted, Image.fromarray(each == VOID))
    scored = np.concatenate([each[each != VOID] for each in labels.values()])
    sheet = drawing.with_legend(drawing.side_by_side(panels), classes, drawing.by_area(scored))
    return drawing.indexed_mask(labels["Refined"], classes), sheet
