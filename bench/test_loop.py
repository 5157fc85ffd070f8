"""What a tight loop can spare. Each is raced against the plain call that gives the same result."""

from functools import partial

import numpy as np
import pytest
import torch
from PIL import Image

import maviseg
from bench.race import OURS

TITLE = "In a loop over frames"


@pytest.fixture
def compare(race, report, pytestconfig):
    def run(case, ours, plain, call):
        rounds = 4 * pytestconfig.getoption("rounds") - 3
        times = race(ours, {plain: call}, rounds, calls=30).milliseconds
        row = {"call": case, "time": f"{times[OURS]:.2f} ms", "against": plain}
        ratio = f"{times[OURS] / times[plain]:.2f}"
        report.add(TITLE, row | {"its time": f"{times[plain]:.2f} ms", "ratio": ratio})

    return run


@pytest.fixture(scope="module")
def video(photographs):
    scores, features, pixels = photographs.video_frame()
    return scores, features, maviseg.refine_maps(scores, features), np.array(pixels)


def test_refine_over_a_graph(compare, photographs):
    scores, features = photographs.frame(concepts=8)
    ours, plain = (
        partial(maviseg.refine, scores, x) for x in (maviseg.build_graph(features), features)
    )
    assert torch.equal(ours(), plain())
    compare("refine over a Graph, K = 8", ours, "over the features", plain)


def test_refine_maps_over_a_graph(compare, video):
    scores, features = video[0][:8], video[1]
    graph = maviseg.build_graph(features.flatten(1).T)
    ours, plain = (partial(maviseg.refine_maps, scores, x) for x in (graph, features))
    assert torch.equal(ours(), plain())
    compare("refine_maps over a Graph, K = 8", ours, "over the features", plain)


@pytest.mark.parametrize("function", [maviseg.refine, maviseg.refine_maps])
def test_scores_into_out(function, compare, photographs, video):
    plain = partial(function, *(photographs.frame() if function is maviseg.refine else video[:2]))
    ours = partial(plain, out=torch.empty(plain().shape))
    assert torch.equal(ours(), plain())
    compare(f"{function.__name__} into out", ours, "a new array", plain)


@pytest.mark.parametrize("edges", [True, False])
def test_labels_into_bytes(edges, compare, video):
    plain = partial(maviseg.upsample_labels, *video[2:], edges)
    ours = partial(plain, out=torch.empty(720, 1280, dtype=torch.uint8))
    assert torch.equal(ours(), plain().byte())
    case = f"upsample_labels into uint8{'' if edges else ', bilinear'}"
    compare(case, ours, "int32, then converted", lambda: plain().byte())


@pytest.mark.parametrize("form", ["BGR, reversed as a view", "RGBA", "BGRA, as a view of RGB"])
def test_forms_of_a_frame(form, compare, video):
    maps, rgb = video[2:]
    rgba = np.dstack([rgb, np.full_like(rgb[..., 0], 255)])
    frame = {
        "BGR, reversed as a view": rgb[..., ::-1].copy()[..., ::-1],
        "RGBA": rgba,
        "BGRA, as a view of RGB": np.ascontiguousarray(rgba[..., [2, 1, 0, 3]])[..., 2::-1],
    }[form]
    ours, plain = (partial(maviseg.upsample_labels, maps, each) for each in (frame, rgb))
    assert torch.equal(ours(), plain())
    compare(f"upsample_labels on {form}", ours, "packed RGB", plain)


def test_a_size_for_the_picture(compare, video):
    picture = Image.fromarray(video[3])
    ours, plain = (
        partial(maviseg.upsample_labels, video[2], x, False) for x in (picture.size, picture)
    )
    assert torch.equal(ours(), plain())
    compare("upsample_labels to a size, bilinear", ours, "to a PIL image", plain)


def test_refusing_classes_last(compare, video):
    maps, frame = video[2][:8], video[3]

    def refused():
        with pytest.raises(ValueError, match="classes were last"):
            maviseg.upsample_labels(maps.movedim(0, 2), frame)

    plain = partial(maviseg.upsample_labels, maps, frame)
    compare("refusing scores with their classes last", refused, "the right call", plain)
