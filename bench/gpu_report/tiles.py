"""Tries other tiles than those in kernels/maviseg_kernels/tiles.py, one entry at a time."""

import contextlib
from functools import partial
from unittest import mock

import maviseg
from bench.gpu_report import cases, clock, findings
from bench.gpu_report.timing import UNCHECKED
from maviseg_kernels import launching, tiles
from maviseg_kernels.compiling import CompilationError
from tests.support import relative_error

TITLE = "Each time is of the whole stage in a CUDA graph, beside the present tile's:"
# The costliest kernels come first, in case time runs out.
CANDIDATES = {
    ("diffuse", "diffuse"): [
        {"CHUNK": 32},
        {"ROWS": 2, "num_warps": 2},
        {"ROWS": 4, "num_warps": 4},
    ],
    ("distances", "knn"): [{"num_stages": 4}, {"DEPTH": 128}, {"SIDE": 64, "num_warps": 4}],
    ("narrow", "knn"): [{"CHANNELS": 256}, {"ROWS": 4, "num_warps": 4}],
    ("scales", "knn"): [{"CHANNELS": 256}, {"ROWS": 4, "num_warps": 4}],
    ("select", "knn"): [{"DEPTH": 64}, {"num_warps": 4}],
    ("norms", "knn"): [{"DEPTH": 128}, {"ROWS": 32, "num_warps": 2}],
    ("centre", "knn"): [{"CHANNELS": 128, "num_warps": 8}],
    ("settle", "knn"): [{"CHANNELS": 256}, {"num_warps": 4}],
    ("pack", "diffuse"): [{"ROWS": 8}, {"EDGES": 64}],
    ("scores", "fuse_scores"): [{"ROWS": 8}, {"ROWS": 32, "num_warps": 8}],
    ("median", "fuse_scores"): [{"LENGTH": 4096, "num_warps": 16}, {"LENGTH": 1024}],
    ("vector", "fuse_scores"): [{"LENGTH": 4096, "num_warps": 16}, {"LENGTH": 1024}],
    ("pixels", "upsample"): [{"PIXELS": 64}, {"PIXELS": 128, "num_warps": 4}],
    ("mean_field", "upsample"): [{"CELLS": 16}, {"CELLS": 64}],
    ("colours", "upsample"): [{"CELLS": 64}, {"ACROSS": 8}],
    ("contenders", "upsample"): [{"CELLS": 64, "num_warps": 2}, {"CELLS": 256, "num_warps": 8}],
}
_LIMIT = 1e-3  # against the present tile's result, which step 1 has held to float64


def _stages(case, size):
    scores, features, bank = case.scores[0, 0], case.features[0, 0], case.bank
    graph, pixels = maviseg.build_graph(features, **UNCHECKED), cases.pixels(size).cuda()
    maps = scores.T.unflatten(1, case.grid)
    return {
        "knn": lambda: maviseg.knn(features, **UNCHECKED)[0],
        "fuse_scores": partial(maviseg.refine, scores, features, bank, iterations=0, **UNCHECKED),
        "diffuse": partial(maviseg.diffuse, graph, scores, **UNCHECKED),
        "upsample": partial(maviseg.upsample_labels, maps, pixels, **UNCHECKED),
    }


@contextlib.contextmanager
def _using(name, change):
    launching._plan.cache_clear()
    try:
        with mock.patch.dict(getattr(tiles.TILES, name), change):
            yield
    finally:
        launching._plan.cache_clear()


def _replayed(call):
    call()
    return clock.graphed(call)


def _try(name, change, call, present):
    with _using(name, change):
        other = _replayed(call)
    found, expected = other().cpu(), present().cpu()
    labels = not found.is_floating_point()
    error = (
        float((found != expected).double().mean()) if labels else relative_error(found, expected)
    )
    if not error <= _LIMIT:
        return {"speed-up": f"**wrong**, by {error:.0e}"}
    times = clock.milliseconds({"present": present, "tried": other})
    cells = {side: f"{1e3 * time:.1f} µs" for side, time in times.items()}
    return cells | {"speed-up": f"{times['present'] / times['tried']:.2f}×"}


def run(options):
    # The emulator would take too long over all of these at the real size.
    small = bool(options.rehearse)
    case = cases.makers(small)[cases.GAUSSIAN]()
    findings.row("The input:", case.describe())
    stages, present = _stages(case, (36, 36) if small else (1024, 1024)), {}
    tried = list(CANDIDATES.items())
    if options.rehearse == "small":
        tried = [(key, changes[:1]) for key, changes in tried[::7]]
    for (name, stage), changes in tried:
        with findings.attempt(f"the tile {name}"):
            if stage not in present:
                present[stage] = _replayed(stages[stage])
            for change in changes:
                shown = ", ".join(f"{key} = {value}" for key, value in change.items())
                try:
                    cells = _try(name, change, stages[stage], present[stage])
                except CompilationError as error:
                    findings.left_out(f"{name} with {shown}: {findings.cause_of(error)}")
                else:
                    row = {"tile": name, "stage": stage, "with": shown, "present": "", "tried": ""}
                    findings.row(TITLE, row | cells)
