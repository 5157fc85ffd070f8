import csv
import json

import numpy as np
import pytest
from PIL import Image

from maviseg.evaluation.benchmarks import NAMES, benchmark_named
from maviseg.evaluation.layouts import open_dataset
from maviseg.models.model import Model
from tests.evaluation import trees
from tests.support import data_path

TREES = [
    ("voc", trees.voc),
    ("context59", trees.context_mat),
    ("context59", trees.context_json),
    ("cityscapes", trees.cityscapes),
    ("ade20k", trees.ade20k),
    ("coco-object", trees.coco_object),
    ("coco-stuff27", trees.coco_stuff),
]


@pytest.mark.parametrize(("name", "build"), TREES)
def test_native_trees(name, build, tmp_path, cli, tiny):
    benchmark, (folder, labels) = benchmark_named(name), build(tmp_path / "data")
    for root in (folder, folder.parent, tmp_path / "data"):
        found = open_dataset(benchmark, root).samples[0].truth(benchmark)
        assert np.array_equal(found, trees.stripes(*labels))
    cli(
        "evaluate",
        name,
        "--root",
        folder,
        "--model",
        tiny("clip"),
        "--limit",
        1,
        "--out",
        tmp_path / "out",
    )
    results = json.loads((tmp_path / "out/results.json").read_text())
    assert results["images"] == 1 and list(results["per_class_iou"]) == list(benchmark.classes)
    assert results["protocol"]["vocabulary"] == ("classes present" if name == "voc" else "full")


@pytest.mark.parametrize("name", NAMES)
def test_wrong_layout_shows_the_expected_one(name, tmp_path):
    with pytest.raises(ValueError, match=r"(?s)Expected.*\*"):
        open_dataset(benchmark_named(name), tmp_path)


def test_missing_image_is_found_before_any_work(tmp_path):
    folder, _ = trees.voc(tmp_path)
    (folder / "JPEGImages/2007_000003.jpg").unlink()
    with pytest.raises(ValueError, match="2007_000003"):
        open_dataset(benchmark_named("voc"), folder)


@pytest.mark.parametrize(
    ("name", "count", "classes"),
    [
        ("voc", 93, {"background", "aeroplane", "person"}),
        ("ade20k", 3, {"wall", "building", "sky", "tree", "road", "grass", "plant"}),
        ("coco-object", 10, {"background", "toilet"}),
        ("coco-stuff27", 8, {"electronic", "appliance", "person", "ceiling", "floor", "window"}),
    ],
)
def test_real_samples(name, count, classes):
    benchmark = benchmark_named(name)
    root = data_path("datasets", "coco" if name == "coco-object" else "")  # there are two of those
    labels = [sample.truth(benchmark) for sample in open_dataset(benchmark, root).samples]
    assert len(labels) == count
    assert classes <= {benchmark.classes[label] for label in np.unique(labels[0]) if label != 255}


def test_cityscapes_ids_are_its_own_training_ids():
    """From the dataset's labels.py."""
    scored = [7, 8, 11, 12, 13, 17, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 31, 32, 33]
    expected = [scored.index(native) if native in scored else 255 for native in range(-1, 40)]
    assert benchmark_named("cityscapes").labels(np.arange(-1, 40)).tolist() == expected


def test_every_class_and_id_is_as_in_the_benchmarks_tables():
    with data_path("classes.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            benchmark, label = benchmark_named(row["benchmark"]), int(row["label"])
            ours = {i for i, own in benchmark.label_of_native_id.items() if own == label}
            assert (benchmark.classes[label], ours) == (
                row["name"],
                set(map(int, row["native_ids"].split())),
            )


def test_coco_as_mmsegmentation_prepares_it(tmp_path):
    folder, _ = trees.coco_object(tmp_path)
    objects, stuff = benchmark_named("coco-object"), benchmark_named("coco-stuff27")
    assert open_dataset(objects, folder).ground_truth == "instances"
    trees.save(folder / "annotations/val2017/000000000001.png", trees.stripes(0, 89, 255, 156))
    trees.save(
        folder / "annotations/val2017/000000000001_labelTrainIds.png", trees.stripes(1, 1, 1, 1)
    )
    assert open_dataset(objects, folder).ground_truth == "stuff+thing maps"
    (sample,) = open_dataset(objects, folder).samples
    assert np.array_equal(sample.truth(objects), trees.stripes(1, 80, 0, 0))
    (sample,) = open_dataset(stuff, folder).samples
    assert sample.truth(stuff)[0, [0, 24, 36]].tolist() == [9, 255, 23]


def test_photographs_stay_as_stored_since_annotations_follow_those_pixels(
    tmp_path, cli, tiny, monkeypatch
):
    root, exif = trees.voc(tmp_path, count=1)[0], Image.Exif()
    exif[0x0112] = 3  # upside down, which keeps the size
    Image.open(path := root / "JPEGImages/2007_000000.jpg").save(path, exif=exif)
    seen, encode = [], Model.encode
    monkeypatch.setattr(Model, "encode", lambda *given: seen.append(given[1]) or encode(*given))
    cli("evaluate", "voc", "--root", root, "--model", tiny("clip"), "--out", tmp_path / "out")
    assert np.array_equal(seen[0], Image.open(path))
