"""An evaluation's results as tables."""

from collections.abc import Mapping, Sequence
from typing import Any

from maviseg.cli import console
from maviseg.evaluation import clicks
from maviseg.evaluation.benchmarks import OWN
from maviseg.evaluation.experiments import INTERACTIVE
from maviseg.evaluation.metrics import BOUNDARY_PIXELS, METRICS

_HEADINGS = {"miou": "mIoU", "pacc": "pAcc", "map": "mAP"}


def _gain(gain: Mapping[str, Any]) -> str:
    return "{:+.4f} ({:+.4f} to {:+.4f})".format(gain["value"], *gain["interval"])


def _cell(key: str, value: Any) -> str:
    if key == "miou_gain":
        return _gain(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float) or key == "value":
        return "" if value is None else str(value)
    return f"{value:.1e}" if key == "residual" else f"{value:.4f}"


def _heading(key: str) -> str:
    others = {"miou_gain": "mIoU gain (95% interval)", "iou": "IoU"}
    return (_HEADINGS | others).get(key, key.replace("_", " "))


def _without(row: Mapping[str, Any], column: str) -> dict[str, Any]:
    return {key: value for key, value in row.items() if key != column}


def _print_classes(results: Mapping[str, Any], earlier: Mapping[str, Any] | None) -> None:
    """Beside those of the results that they replace, if those were of as many images."""
    now, before = (
        [*r["per_class_iou"].items(), ("mean", r["miou"])] for r in (results, earlier or results)
    )
    rows = [[name, _cell("iou", iou)] for name, iou in now]
    compared = now != before and earlier is not None and earlier["images"] == results["images"]
    if compared:
        last = [dict(before[:-1]).get(name) for name, _ in now[:-1]] + [before[-1][1]]
        for row, (_, iou), old in zip(rows, now, last, strict=True):
            row += [_cell("iou", old), "" if None in (iou, old) else f"{iou - old:+.4f}"]
    console.table(["class", "IoU", *["last run", "change"] * compared], rows)


def print_results(results: Mapping[str, Any], earlier: Mapping[str, Any] | None = None) -> None:
    source, paper = results["settings"]["source"], results["paper"] or {}
    console.say(f"{results['benchmark']}: {results['images']} images, with {source['name']}")
    console.say(
        "Protocol: " + "; ".join(f"{key}: {value}" for key, value in results["protocol"].items())
    )
    if examples := results["settings"].get("examples"):
        console.say(f"Examples: a bank of {examples['images']} images")
    else:
        console.say(f"Prototype bank: {'yes' if results['settings']['bank'] else 'none'}")
    figures = {"unrefined": results["unrefined"], "refined": results}
    figures |= {f"the paper's, {name}": paper[name] for name in figures if name in paper}
    rows = [
        [name, *(f"{values[metric]:.4f}" for metric in METRICS)] for name, values in figures.items()
    ]
    rows.insert(2, ["gain (95% interval)", *map(_gain, results["gain"].values())])
    console.table(["", *_HEADINGS.values()], rows)
    if ap := results.get("mask_ap"):
        headings = "mask AP", "at IoU 0.5", "at 0.75", "small", "medium", "large"
        console.table(headings, [[_cell(*figure) for figure in ap.items()]])
    if "boundary_miou" in results:
        before, after = results["unrefined"]["boundary_miou"], results["boundary_miou"]
        console.say(
            f"mIoU within {BOUNDARY_PIXELS} pixels of a boundary: "
            f"{before:.4f} unrefined, {after:.4f} refined"
        )
    if results["benchmark"] == OWN:
        _print_classes(results, earlier)
    elif not paper:
        console.say("This is not the paper's experiment: the model, protocol or images differ.")

    for name, listed in results["experiments"].items():
        if name in paper:
            listed = [
                row | {"the paper's mIoU": figure["miou"]}
                for row, figure in zip(listed, paper[name], strict=True)
            ]
        console.say(f"\n{name.capitalize()}")
        if name == "ablation" and len(source.get("sigmas", ())) < 2:
            console.say("This capture has one timestep, so the ensemble changes nothing.")
            listed = [_without(row, "ensemble") for row in listed if not row["ensemble"]]
        if name == "layers" and results["settings"]["bank"]:
            console.say("These rows use no prototypes: a bank belongs to the mean over the layers.")
        if name == INTERACTIVE:
            console.say(
                "Each click goes to the centre of the largest class's largest error. A setback is "
                f"a click after the second that costs {clicks.SETBACK} of IoU."
            )
        keys = list(dict.fromkeys(key for row in listed for key in row))
        console.table(
            list(map(_heading, keys)),
            ([_cell(key, row.get(key)) for key in keys] for row in listed),
        )


def print_main_table(runs: Sequence[Mapping[str, Any]]) -> None:
    def figures(values: Mapping[str, float] | None) -> str:
        return " ".join(f"{values[metric]:.3f}" for metric in METRICS) if values else ""

    rows = [
        ["unrefined", *(figures(run["unrefined"]) for run in runs)],
        ["refined", *map(figures, runs)],
    ]
    for name in ("unrefined", "refined"):
        if any(theirs := [figures((run["paper"] or {}).get(name)) for run in runs]):
            rows.append([f"the paper's, {name}", *theirs])
    console.table(["", *(run["benchmark"] for run in runs)], rows)
