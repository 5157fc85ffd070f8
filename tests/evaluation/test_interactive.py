"""The protocol in which each click mends the largest error."""

import json

import numpy as np
import pytest
from PIL import Image

import maviseg
from maviseg.evaluation import clicks as interactive
from maviseg.evaluation.benchmarks import SPACED_NAMES
from tests.evaluation import trees
from tests.evaluation.test_experiments import VOC, samples_of


def test_clicks_go_to_the_deepest_error_and_never_to_void():
    truth, mask, seen = np.zeros((40, 60), int), np.zeros((40, 60), bool), []
    truth[2:13, 2:13], truth[20:25, 2:7], truth[:, 40:] = 3, 3, 255
    mask[20:27, 20:27] = mask[:, 40:] = True

    def segment(clicks):
        seen[:] = clicks
        for x, y, _ in clicks:
            around = np.s_[max(y - 5, 0) : y + 6, max(x - 5, 0) : x + 6]
            mask[around] = truth[around] > 0
        return mask

    curve = interactive.curve_of(segment, truth, 3, 5)
    assert seen == [(7, 7, True), (23, 23, False), (4, 22, True)]
    assert curve == pytest.approx([0, 121 / 195, 121 / 146, 1, 1, 1])


def test_the_largest_class_is_never_the_background_or_void():
    truth = np.array([[0, 0, 0, 255, 255, 255, 255, 4, 4, 1]])
    assert [interactive.largest_class(truth, each) for each in (True, False)] == [4, 0]
    assert interactive.largest_class(truth[:, :7], True) is None
    assert interactive.largest_class(truth[:, 3:7], False) is None


def test_a_setback_counts_from_the_third_click_and_stays_counted():
    rows = interactive.rows_of([[0.9, 0.6, 0.3, 0.2, 0.9], [0, 0.5, 0.9, 0.6, 0.9]])
    assert [row["setbacks"] for row in rows] == [0, 0, 0, 0.5, 0.5]
    assert [row["iou"] for row in rows] == pytest.approx([0.45, 0.55, 0.6, 0.4, 0.9])


@pytest.mark.filterwarnings("ignore:clicks of different classes")
@pytest.mark.parametrize("words", [False, True])
def test_the_command_gives_the_librarys_curve(words, cli, tiny, tmp_path):
    root, out, curves = trees.voc(tmp_path, count=2)[0], tmp_path / "out", []
    model, options = (
        (tiny("siglip"), {"features_model": tiny("dino")}) if words else (tiny("dino"), {})
    )
    flags = ("--features-model", tiny("dino")) if words else ("--clicks", 2)
    command = "evaluate", "voc", "--root", root, "--model", model, *flags, "--edges"
    output = cli(*command, "--experiment", "interactive", "--out", out)
    for _, image, truth, _, _ in samples_of(root):
        ready = maviseg.Segmenter(model, edges=True, **options).prepare(image)
        name = VOC.classes[label := interactive.largest_class(truth, True)]
        name = SPACED_NAMES.get(name, name)

        def segment(clicks, ready=ready, name=name):
            if not (clicks or words):
                return np.zeros(ready.image.size[::-1], bool)
            return (
                ready([name] if words else None, clicks=interactive.by_class(clicks, name)).labels
                > 0
            )

        curves.append(interactive.curve_of(segment, truth, label))
    rows = json.loads((out / "results.json").read_text())["experiments"]["interactive"]
    assert rows == interactive.rows_of(curves) and rows[20]["iou"] > rows[0]["iou"] + 0.2
    assert f"{rows[1]['iou']:.4f}" in output and Image.open(out / "interactive.png").width > 500


def test_a_model_that_takes_no_clicks_is_refused_before_any_image(cli, tiny, captured, tmp_path):
    command = "evaluate", "voc", "--root", trees.voc(tmp_path)[0], "--model", tiny("clip")
    output = cli(*command, "--experiment", "interactive", "--out", tmp_path / "out", status=1)
    assert "--features-model" in output and not captured
