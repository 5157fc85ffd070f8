"""How the cost of masks' folders and exports grows: python -m bench.exports

Each job is timed at a usual size and at ten times that. No model runs.
"""

import contextlib
import json
import os
import shutil
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from PIL import Image

from bench.memory import peak_extra_bytes
from bench.tables import markdown
from maviseg.cli.main import main
from maviseg.io.ownership import Owner
from maviseg.masks.class_list import ClassList
from maviseg.masks.truth import labelled_photographs
from maviseg.runs.mask_folder import MaskFolder

_SIZE = 4000, 3000


def _one_name(top, suffix, count):
    paths = [Path(top, str(number), f"frame{suffix}") for number in range(count)]
    for path in paths:
        path.parent.mkdir(parents=True)
        Image.fromarray(np.tri(8, dtype=np.uint8)).save(path)
    return paths


def _export(form, *flags):
    def call():
        try:
            main(["export", "masks", "--format", form, "--out", "out", *flags])
        except SystemExit as ending:
            assert not ending.code

    return call


def naming(count):
    paths = _one_name("photos", ".jpg", count)
    return lambda: MaskFolder(Path("masks"), paths, [], Owner())


def pairing(count):
    _one_name("photos", ".jpg", count), _one_name("masks", ".png", count)
    return lambda: labelled_photographs([Path("photos")], Path("masks"), ClassList.of("a, b"), None)


def _places(count):
    """Corners of 6 × 6 squares that don't touch."""
    spots = np.random.default_rng(0).choice(398 * 298, count, replace=False)
    return [(10 + 10 * int(spot % 398), 10 + 10 * int(spot // 398)) for spot in spots]


def _with_holes(count, form):
    pixels = np.full(_SIZE[::-1], 255, np.uint8)
    for x, y in _places(count):
        pixels[y : y + 6, x : x + 6] = 0
    for folder, picture in (("masks", Image.fromarray(pixels)), ("photos", Image.new("L", _SIZE))):
        Path(folder).mkdir()
        picture.save(f"{folder}/a.png")
    return _export(form, "--images", "photos", "--no-copy-images")


def regions(count):
    squares = ([x, y, x + 6, y, x + 6, y + 6, x, y + 6] for x, y in _places(count))
    content = {
        "images": [{"id": 1, "file_name": "a.jpg", "width": _SIZE[0], "height": _SIZE[1]}],
        "categories": [{"id": 1, "name": "bolt"}],
        "annotations": [{"image_id": 1, "category_id": 1, "segmentation": [s]} for s in squares],
    }
    Path("masks").mkdir()
    Path("masks/all.json").write_text(json.dumps(content))
    return _export("coco", "--run-lengths")


def many_masks(count):
    pixels = np.kron(np.indices((9, 9)).prod(0) % 2, np.ones((40, 53), np.uint8)).astype(np.uint8)
    for folder, picture in (
        ("masks", Image.fromarray(pixels)),
        ("photos", Image.new("L", (477, 360))),
    ):
        Path(folder).mkdir()
        picture.save(first := Path(folder, "0.png"))
        for number in range(1, count):
            shutil.copy(first, first.with_stem(str(number)))
    return _export("coco", "--images", "photos")


JOBS = {
    "N masks of 477 × 360, with 16 objects each, as COCO": (many_masks, 1000),
    "Naming the outputs of one file name in N subfolders": (naming, 4000),
    "Pairing and checking as many": (pairing, 1000),
    "A 12-megapixel mask with N holes, as YOLO": (lambda n: _with_holes(n, "yolo"), 2000),
    "The same as COCO": (lambda n: _with_holes(n, "coco"), 2000),
    "N COCO regions in 12 megapixels, read and written as run lengths": (regions, 1000),
}


def cost_of(prepare, count):
    home = Path.cwd()
    with tempfile.TemporaryDirectory() as folder, Path(os.devnull).open("w") as silence:
        os.chdir(folder)
        with contextlib.redirect_stdout(silence), contextlib.redirect_stderr(silence):
            call, start = prepare(count), time.perf_counter()
            peak = peak_extra_bytes(call)
        seconds = time.perf_counter() - start
        os.chdir(home)
    return f"{seconds:.1f} s, {peak / 1e6:.0f} MB"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [
        {
            "Job": job,
            "N": f"{count:,}",
            "At N": cost_of(make, count),
            "At 10 N": cost_of(make, 10 * count),
        }
        for job, (make, count) in JOBS.items()
    ]
    print("\n".join(markdown(rows)))
