import json

import numpy as np
import pytest

from maviseg.evaluation.benchmarks import NAMES, benchmark_named
from maviseg.evaluation.datasets import open_dataset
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
        _, found = open_dataset(benchmark, root).samples[0].read(benchmark)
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
    labels = [
        sample.read(benchmark)[1]
        for sample in open_dataset(benchmark, data_path("datasets")).samples
    ]
    assert len(labels) == count
    assert classes <= {benchmark.classes[label] for label in np.unique(labels[0]) if label != 255}
