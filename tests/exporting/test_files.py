"""Where an export finds its masks and photographs, and whose files it may replace."""

import json
import os
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from maviseg.io import drawing
from tests.exporting.folders import LABELS, NAMES, write_masks, write_mixed_folder
from tests.exporting.test_formats import assert_same, read_coco

pytestmark = pytest.mark.filterwarnings("ignore:the name .* belongs to other files")


def test_segments_own_output_keeps_its_subfolders_and_links(export, segment, photo):
    Path("photos/only/here").mkdir(parents=True)
    photo.save("stored.png")
    Path("photos/only/here/a.png").symlink_to(Path("stored.png").resolve())
    segment("photos", "--concepts", "dog, cat", out="masks")
    export("coco")
    assert_same(read_coco()[1], {"only/here/a.png": np.array(Image.open("masks/a.png")) + 1})


def test_a_corrected_mask_is_exported_as_corrected(export):
    write_masks({"a.jpg": (0 * LABELS, NAMES)})
    drawing.indexed_mask(LABELS, NAMES).convert("RGB").save("masks/a.png")
    export("coco")
    assert_same(read_coco()[1], {"a.jpg": LABELS})
    Image.new("P", (6, 4)).save("masks/a.png")
    assert "a.png: it is 6×4, but was made at 60×40" in export("coco", status=1)
    assert_same(read_coco()[1], {"a.jpg": LABELS})


@pytest.mark.parametrize("lacking", [["photograph"], ["photograph", "input_from_here", "files"]])
def test_an_earlier_releases_masks(export, lacking):
    expected = write_mixed_folder()
    for path in Path("masks").glob("*.json"):
        content = json.loads(path.read_bytes())
        path.write_text(
            json.dumps(
                {
                    k: v
                    for k, v in content.items()
                    if k not in (*lacking, "digest", "digests", "clicks")
                }
            )
        )
    export("coco")
    assert_same(
        read_coco()[1], {"photos/" * (len(lacking) > 1) + n: x for n, x in expected.items()}
    )


def test_photographs_that_have_moved(export):
    expected = write_mixed_folder()
    Path("photos").rename("moved")
    assert "--images" in export("yolo", status=1)
    assert "left out" not in export("yolo", "--images", "moved")
    for name in expected:
        assert Path("out/images", name).read_bytes() == Path("moved", name).read_bytes()


def test_masks_from_elsewhere(export):
    write_masks({"x/a.jpg": (LABELS, NAMES)})
    for name in "a.json", "a.overlay.png":
        Path("masks", name).unlink()
    Image.fromarray(LABELS.astype(np.uint8)).save("masks/a.png")
    Path("classes.txt").write_text("\n".join(NAMES), "utf-8")
    assert "--images" in export("coco", status=1)
    export("coco", "--images", "photos", "--concepts-file", "classes.txt")
    assert_same(read_coco()[1], {"x/a.jpg": LABELS})


@pytest.mark.parametrize(
    ("form", "file"), [("coco", "out"), ("cvat", "out"), ("yolo", "out/labels/a.txt")]
)
def test_only_its_own_unchanged_export_is_replaced(export, cli, form, file):
    write_masks({"a.jpg": (LABELS, NAMES)})
    export(form)
    first = Path(file).read_bytes()
    export(form, "--per-class")
    assert Path(file).read_bytes() != first
    shutil.copytree("masks", "others")
    assert "other inputs" in cli("export", "others", "--format", form, "--out", "out", status=1)
    Path(file).write_bytes(edited := b" " + Path(file).read_bytes())
    assert "has been changed" in export(form, status=1) and Path(file).read_bytes() == edited
    export(form, "--overwrite")
    assert Path(file).read_bytes() != edited and not list(Path().rglob("*.partial"))


@pytest.mark.parametrize("path", ["masks/a.json", "masks/a.png", "photos/a.jpg"])
def test_an_input_is_never_replaced(export, path):
    write_masks({"a.jpg": (LABELS, NAMES)})
    assert "is an input" in export("coco", "--overwrite", out=path, status=1)


def test_yolo_drops_its_own_stale_files_and_leaves_others(export):
    write_masks({f"{name}.jpg": (LABELS, NAMES) for name in "abc"})
    export("yolo")
    Path("out/labels/c.txt").write_text("corrected")
    for path in Path("masks").glob("[bc].*"):
        path.unlink()
    export("yolo")
    assert sorted(path.name for path in Path("out/labels").iterdir()) == ["a.txt", "c.txt"]
    assert list(Path("out/images").iterdir()) == [Path("out/images/a.jpg")]


def test_yolo_around_the_photographs_themselves(export):
    write_masks({"a.jpg": (LABELS, NAMES)}, top="out/images")
    before = Path("out/images/a.jpg").stat()
    for _ in range(2):
        export("yolo")
    assert Path("out/images/a.jpg").stat().st_ino == before.st_ino
    assert Path("out/labels/a.txt").stat().st_size


def test_a_run_that_died_among_its_renames_is_finished_by_the_next(export, monkeypatch):
    write_masks({f"{name}.jpg": (LABELS, NAMES) for name in "ab"})
    export("yolo")
    replace = Path.replace

    def dying(path, target):
        if target.name == "b.txt":
            raise OSError(28, "No space left on device")
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", dying)
        assert "labels/b.txt" in export("yolo", "--per-class", status=1)
    assert Path("out/labels/a.txt").read_text() != Path("out/labels/b.txt").read_text()
    export("yolo", min_area=20)
    assert Path("out/labels/a.txt").read_text() == Path("out/labels/b.txt").read_text()


def test_exports_among_the_masks_are_not_exported(export):
    expected = write_mixed_folder()
    for _ in range(2):
        export("yolo", out="masks/yolo")
        export("coco", out="masks/coco.json")
    assert_same(read_coco("masks/coco.json")[1], expected)


@pytest.mark.parametrize("form", ["coco", "yolo", "cvat"])
def test_memory_does_not_grow_with_the_masks(export, form):
    labels, peaks = np.kron(LABELS, np.ones((8, 8), np.int32)), []
    for count in 2, 20:
        write_masks({f"{count}-{n}.jpg": (labels, NAMES) for n in range(count)})
        tracemalloc.start()
        assert "exporting" in export(form, min_area=None)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 5 * labels.size


def test_masks_beside_their_photographs_and_other_pictures(export):
    expected = {"a.jpg": LABELS, "b.sheet.jpg": LABELS}
    write_masks(dict.fromkeys(expected, (LABELS, NAMES)), top="masks")
    os.utime("masks/a.png", (0, 0))  # the photograph is then the later
    Image.new("RGB", (9, 9)).save("masks/logo.png")
    assert "masks of: masks/logo.png." in export("coco")
    assert_same(read_coco()[1], expected)
