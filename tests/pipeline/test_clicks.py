"""A clicked pixel keeps its class, unless another class is clicked in its token."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import maviseg
from maviseg.pipeline.clicks import PlacedClicks
from tests.support import clustered


def prepared(features, grid, height, width):
    capture = maviseg.Capture(features[:, :1], features, grid, ["any"])
    return capture.prepare(np.full((height, width, 3), 128, np.uint8))


@pytest.mark.filterwarnings("ignore:clicks of different classes", "ignore:.*score the same")
@given(
    st.tuples(st.integers(1, 6), st.integers(1, 6)),
    st.tuples(st.integers(1, 90), st.integers(1, 90)),
    st.lists(
        st.tuples(st.sampled_from("abc"), *[st.floats(0, 0.999)] * 2), min_size=2, max_size=12
    ),
    st.booleans(),
)
def test_any_clicks(grid, shape, drawn, edges):
    torch.manual_seed(0)
    clicks, owners = {"a": [(0, 0)], "b": [(shape[1] - 1, 0)]}, {}
    for name, across, down in drawn:
        clicks.setdefault(name, []).append((int(across * shape[1]), int(down * shape[0])))
    labels = prepared(clustered(grid[0] * grid[1], 8), grid, *shape)(
        clicks=clicks, edges=edges
    ).labels
    for label, points in enumerate(clicks.values()):
        for x, y in points:
            token = tuple(
                (2 * p + 1) * g // (2 * n) for p, g, n in zip((y, x), grid, shape, strict=True)
            )
            owners.setdefault(token, []).append((label, labels[y, x]))
    for pairs in owners.values():
        assert len({label for label, _ in pairs}) > 1 or all(a == b for a, b in pairs)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("edges", [False, True])
def test_an_object_of_one_token_gets_the_middle_of_that_token(edges):
    features = clustered(256, 16, clusters=1)
    features[8 * 16 + 8] = torch.randn(16)
    rest = [(x, y) for x in range(5, 256, 40) for y in (5, 60, 200, 250)]
    features[[y // 16 * 16 + x // 16 for x, y in rest[:3]]] = (
        features[8 * 16 + 8] + torch.randn(3, 16) / 9
    )
    ready = prepared(features, (16, 16), 256, 256)
    clicks = {"rest": rest, "speck": [(136, 136)]}
    unit = torch.nn.functional.normalize(features, dim=1)
    tokens = [[y // 16 * 16 + x // 16 for x, y in points] for points in clicks.values()]
    scores = torch.stack([(unit @ unit[each].T).amax(1) for each in tokens], dim=1)
    assert not maviseg.refine(scores, features).argmax(1).any(), "diffusion alone must erase it"
    labels = ready(clicks=clicks, edges=edges).labels
    assert labels[136, 136] == 1 and 64 < labels[120:152, 120:152].sum() == labels.sum()


def test_a_lost_click_is_lifted_to_a_lead_of_two_margins_and_no_other_is():
    placed = PlacedClicks({"a": [(14, 4)], "b": [(0, 19)]}, (30, 20), (2, 3))
    field = torch.tensor([0.0, 1.0]).repeat(6, 1)
    lifted = placed.lifted(field)
    assert (lifted != field).nonzero().tolist() == [[1, 0]]
    planes = torch.nn.functional.interpolate(lifted.T.view(1, 2, 2, 3), (20, 30), mode="bilinear")
    assert planes[0, 0, 4, 14] - planes[0, 1, 4, 14] == pytest.approx(2)


def test_a_click_that_the_read_out_loses_gets_a_dot_inside_its_token():
    labels, (rows, columns) = np.zeros((20, 30), int), np.indices((20, 30))
    PlacedClicks({"a": [(0, 0)], "b": [(18, 15)]}, (30, 20), (2, 3)).paint(labels)
    distances = np.hypot(rows - 15, columns - 18)
    assert labels[(distances < 3) & (columns < 20)].all()
    assert not labels[(distances > 3) | (columns >= 20)].any()


def test_a_click_is_lifted_again_when_its_neighbours_lift_costs_it_the_lead():
    placed = PlacedClicks({"a": [(9, 0)], "b": [(10, 0)]}, (20, 1), (1, 2))
    lifted = placed.lifted(torch.tensor([[5.0, 5.0], [5.0, 5.0]]))
    pixels = torch.nn.functional.interpolate(lifted.T[None], 20, mode="linear")[0]
    assert pixels[:, 9:11].argmax(0).tolist() == [0, 1] and lifted.min() == 5


def test_clicks_that_share_a_token_and_a_lone_class_are_left_alone():
    field = torch.randn(2, 2)
    assert torch.equal(
        PlacedClicks({"a": [(1, 0)], "b": [(2, 0)]}, (20, 1), (1, 2)).lifted(field), field
    )
    assert torch.equal(
        PlacedClicks({"a": [(1, 0)]}, (20, 1), (1, 2)).lifted(field[:, :1]), field[:, :1]
    )
