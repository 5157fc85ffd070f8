"""Objects in a folder of masks: stored, cut out, corrected, exported and evaluated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pycocotools.coco import COCO

from maviseg.core.objects import Object
from maviseg.evaluation import mask_ap
from maviseg.masks.run_lengths import encoded
from maviseg.masks.stored_objects import objects_bytes, read_objects
from tests.objects.discs import DISCS, SIZE, box_of, iou, masks_of, picture

NAMES = "dog", "dog", "cat"
BOXES = [f"--box={n}:{','.join(map(str, box_of(d)))}" for n, d in zip(NAMES, DISCS, strict=True)]
WORDS = "--concepts", "dog, cat"


@pytest.fixture
def run(segment, detect, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    picture().save("photos/a.png")
    return lambda *flags, kind="dino", **how: segment(
        "photos", *flags, kind=kind, out="masks", **how
    )


@pytest.fixture
def exported(cli):
    def export(*flags):
        cli("export", "masks", "--format", "coco", "--out", "out.json", *flags)
        coco = COCO("out.json")
        return [
            (coco.cats[each["category_id"]]["name"], coco.annToMask(each) > 0, each.get("score"))
            for each in sorted(coco.anns.values(), key=lambda each: each["bbox"])
        ]

    return export


def files():
    return {path.name for path in Path("masks").glob("a.*")}


def test_touching_objects_are_stored_drawn_cut_out_and_exported_apart(run, exported):
    run(*BOXES, "--crop")
    cut = {"a.1-dog-1.cut-out.png", "a.1-dog-2.cut-out.png", "a.2-cat-3.cut-out.png"}
    assert files() == {"a.png", "a.overlay.png", "a.json", "a.objects.json", *cut}
    assert Image.open("masks/a.2-cat-3.cut-out.png").size == pytest.approx((80, 80), abs=3)

    overlay = Image.open("masks/a.overlay.png")
    assert overlay.getpixel((5, 5)) == picture().getpixel((5, 5))
    assert (255, 255, 255) in [overlay.getpixel((60, y)) for y in range(29, 34)]

    stored = sorted(read_objects(Path("masks/a.objects.json"), SIZE[::-1]), key=lambda o: o.box)
    for (name, mask, score), own, true in zip(exported(), stored, masks_of(), strict=True):
        assert (name, score) == (own.name, 0.95) and np.array_equal(mask, own.mask)
        assert iou(mask, true) > 0.98
    assert [name for name, _, _ in exported("--per-class")] == ["dog", "cat"]
    assert [name for name, _, _ in exported("--leave-out", "dog")] == ["cat"]


def test_a_correction_to_the_mask_changes_only_the_objects_that_it_touches(run, exported):
    run(*BOXES)
    before, mask = exported(), Image.open("masks/a.png")
    mask.paste(0, box_of(DISCS[2]))
    mask.paste(1, (110, 85, 130, 100))  # joined to the second disc
    mask.paste(2, (200, 5, 210, 15))
    mask.save("masks/a.png")
    first, second, drawn = exported()
    assert np.array_equal(first[1], before[0][1])
    before[1][1][85:100, 110:130] = True
    assert np.array_equal(second[1], before[1][1])
    assert (drawn[0], drawn[1].sum(), drawn[2]) == ("cat", 100, None)


def test_a_mask_from_boxes_is_the_persons_work(run, exported):
    run(*BOXES)
    run(*WORDS, kind="clip")
    assert len(exported()) == 3
    run(BOXES[0])
    assert len(exported()) == 1


def test_a_rerun_leaves_no_objects_of_the_last(run, exported, captured):
    flags = *WORDS, "--objects", "--skip-done", "--cutout"
    run(*flags, "--min-score", 0, kind="clip")
    assert len(files()) > 4 and (count := len(captured))
    run(*flags, "--min-score", 0, kind="clip")
    assert len(captured) == count
    run(*flags, "--min-score", 1, kind="clip")
    assert files() == {"a.png", "a.overlay.png", "a.json", "a.objects.json"} and not exported()
    run(*WORDS, "--skip-done", kind="clip")
    assert files() == {"a.png", "a.overlay.png", "a.json"}
    assert (pieces := exported()) and all(0.5 <= score <= 1 for _, _, score in pieces)


def test_a_retouched_cutout_of_an_object_survives(run):
    run(*BOXES, "--cutout")
    Image.open(path := Path("masks/a.1-dog-2.cut-out.png")).rotate(180).save(path)
    before = path.read_bytes()
    assert path.name in run(*BOXES, "--crop") and path.read_bytes() == before


def test_someone_elses_file_is_not_replaced_by_objects(run):
    Path("masks").mkdir()
    Path("masks/a.objects.json").write_text("[]")
    run(*BOXES)
    assert Path("masks/a.objects.json").read_text() == "[]"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version":1', '"version":2', "upgrade"),
        ('"width":256', '"width":255', "size"),
        ('"runs":[', '"runs":[7,', "runs"),
        ('"score"', '"scor"', "score"),
        (None, None, "No such file"),
    ],
)
def test_a_damaged_file_of_objects_is_named(run, cli, old, new, cause):
    run(*BOXES)
    path = Path("masks/a.objects.json")
    path.write_text(path.read_text().replace(old, new)) if old else path.unlink()
    said = cli("export", "masks", "--format", "coco", "--out", "out.json", status=1)
    assert "a.objects.json" in said and cause in said and not Path("out.json").exists()


def test_version_1_opens_and_is_still_what_is_written():
    objects = read_objects(path := Path(__file__).with_name("stored") / "v1.objects.json", (3, 4))
    assert [(each.name, each.score) for each in objects] == [("猫", 0.75), ("dog", 0.5)]
    assert objects[0].mask.astype(int).tolist() == [[0, 0, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]]
    assert json.loads(objects_bytes(objects)) == json.loads(path.read_text())


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--box", "dog:1,2,3"], "LEFT,TOP"),
        (["--box", "dog:300,0,400,50"], "outside"),
        (["--box", "dog:5,5,5,50"], "no area"),
        (["--click", "dog:5,5", "--min-score", 0.5], "--objects"),
        ([*BOXES, "--sam-resolution", 600], "1024"),
    ],
)
def test_bad_flags_are_refused(run, flags, cause):
    assert cause in run(*flags, status=1) and not files()


def test_mask_ap_counts_touching_objects_and_the_order_of_scores():
    def ap(*found):
        shape, discs = SIZE[::-1], masks_of()
        true = [(1, Object("", 0, 0, mask)) for mask in discs[:2]]
        found = [(1, Object("", 0, 0, sum(discs[n] for n in own) > 0, s)) for own, s in found]
        entries = {"true": mask_ap.entries(true, shape), "found": mask_ap.entries(found, shape)}
        return mask_ap.mask_ap([entries])["ap75"]

    assert ap(([0], 0.9), ([1], 0.8), ([2], 0.1)) == pytest.approx(1)
    assert ap(([0], 0.9), ([1], 0.8), ([2], 1.0)) == pytest.approx(2 / 3)
    assert ap(([0, 1], 0.9)) == ap() == 0


def test_evaluate_reports_mask_ap_where_the_truth_has_objects(run, cli, tiny):
    shapes = (encoded(Object("", 0, 0, mask), SIZE[::-1]) for mask in masks_of())
    book = {
        "images": [{"id": 1, "file_name": "a.png", "width": SIZE[0], "height": SIZE[1]}],
        "categories": [{"id": 1, "name": "dog"}, {"id": 2, "name": "cat"}],
        "annotations": [
            {"image_id": 1, "category_id": label, "segmentation": shape}
            for label, shape in zip((1, 1, 2), shapes, strict=True)
        ],
    }
    Path("truth.json").write_text(json.dumps(book))

    def figures(*flags, truth="truth.json"):
        shutil.rmtree("run", ignore_errors=True)
        model = "--model", tiny("clip"), "--resolution", 64
        said = cli("evaluate", "photos", "--masks", truth, *model, *flags, "--out", "run")
        results = json.loads(Path("run/results.json").read_text())
        assert ("mask AP" in said) == bool(results.get("mask_ap"))
        return results

    apart = figures("--objects", "--save-masks")
    assert apart["mask_ap"]["ap"] > 0.99 and apart["miou"] > 0.98
    assert figures()["mask_ap"]["ap"] < 0.1
    run(*BOXES)
    assert not figures("--objects", truth="masks").get("mask_ap")
