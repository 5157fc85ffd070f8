"""Masked and extreme scores, on every backend."""

import pytest
import torch

import maviseg
from tests import reference
from tests.gpu.targets import require_interpreter
from tests.support import clustered, relative_error

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")
FLOAT32_MIN = torch.finfo(torch.float32).min


@pytest.fixture(params=["cpu", "torch", "triton"])
def refine(request):
    """`refine`, with the stage under test on this backend. The interpreter's search is slow."""
    if request.param == "triton":
        require_interpreter()
    device = "cuda" if request.param == "triton" and torch.cuda.is_available() else "cpu"

    def run(scores, features, bank=None):
        arrays = (each if each is None else each.to(device) for each in (scores, features, bank))
        field = maviseg.refine(*arrays, iterations=0, backend=request.param).cpu()
        return maviseg.diffuse(maviseg.build_graph(features, 20), field)

    return run


@pytest.fixture
def inputs():
    return 0.05 * torch.randn(200, 6), clustered(200, 40), torch.randn(6, 40)


def labels_in_float64(scores, features, bank=None):
    return reference.refine(scores, features, bank, neighbors=20).argmax(1)


@pytest.mark.parametrize("with_bank", [False, True])
@pytest.mark.parametrize(
    ("mask", "dtype"),
    [
        (-1e9, torch.float32),
        (FLOAT32_MIN, torch.float32),
        (-torch.inf, torch.float32),
        (-1e4, torch.bfloat16),
        (-65504, torch.float16),
        (torch.finfo(torch.float64).min, torch.float64),
    ],
)
def test_columns_that_are_ruled_out(mask, dtype, with_bank, inputs, refine):
    scores, features, bank = inputs[0].to(dtype), inputs[1], inputs[2] if with_bank else None
    kept = torch.tensor([1, 2, 4, 5])
    expected = refine(scores[:, kept], features, bank[kept] if with_bank else None)
    scores[:, [0, 3]] += mask
    found = refine(scores, features, bank)
    torch.testing.assert_close(found[:, kept], expected, rtol=0, atol=1e-4)
    assert found.isfinite().all() and torch.equal(found.argmax(1), kept[expected.argmax(1)])


def test_the_only_column_left_wins_whatever_the_bank_says(inputs, refine):
    scores, features, bank = inputs
    scores[:, [0, 1, 2, 4, 5]] = -1e9
    assert (refine(scores, features, bank).argmax(1) == 3).all()


def test_large_negative_scores_are_not_a_mask(inputs, refine):
    scores, features, _ = inputs
    scores = -1e6 * scores.abs()
    scores[0, 0] = 0
    expected = reference.refine(scores, features, neighbors=20)
    torch.testing.assert_close(refine(scores, features).double(), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("padding", [-1e4, -1e9, FLOAT32_MIN, 1e12])
def test_padded_rows_count_for_no_concept(padding, inputs, refine):
    scores, features, bank = inputs
    scores[150:] = 0
    expected = labels_in_float64(scores, features, bank)
    scores[150:] = padding
    assert torch.equal(refine(scores, features, bank).argmax(1), expected)


@pytest.mark.parametrize("mask", [-1e4, -1e9, FLOAT32_MIN])
@pytest.mark.parametrize("pattern", ["a corner", "most of two classes", "each class", "padded too"])
def test_a_class_that_is_masked_in_part_is_refused(pattern, mask, inputs, refine):
    scores, features = 100 * inputs[0], inputs[1]
    if pattern == "most of two classes":
        scores = scores[:, :2]
        scores[20:, 0] += mask
    elif pattern == "each class":
        scores[torch.arange(200), torch.arange(200) % 6] = mask
    else:
        scores[:10, 2] = mask
    if pattern == "padded too":
        scores[150:] = mask
    with pytest.raises(ValueError, match="some tokens only"):
        refine(scores, features)


def test_masks_that_do_no_harm_are_not_refused(inputs, refine):
    scores, features, _ = inputs
    one_hot = -1e4 * (scores < scores.amax(1, keepdim=True))
    sharp = (1e6 * scores).log_softmax(1)
    scores[150:] = scores[:, 3] = -1e4
    for each in one_hot, sharp, scores:
        assert torch.equal(refine(each, features).argmax(1), labels_in_float64(each, features))


def test_a_range_that_float32_cannot_carry(inputs, refine):
    scores, features, _ = inputs
    scores[0, 0] = -FLOAT32_MIN
    with pytest.raises(ValueError, match="float32 cannot carry"):
        refine(scores, features)


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ((3, 1), -torch.inf),
        ((3,), -torch.inf),
        ((), -torch.inf),
        ((3, 1), torch.nan),
        ((3, 0), torch.nan),
        ((3, 1), torch.inf),
    ],
)
def test_other_non_finite_scores_are_refused(place, value, inputs, refine):
    scores, features, _ = inputs
    scores[:, 0] = -torch.inf
    scores[place] = value
    with pytest.raises(ValueError, match=r"scores.*NaN"):
        refine(scores, features)


def test_non_finite_bank(inputs, refine):
    inputs[2][4, 7] = torch.nan
    with pytest.raises(ValueError, match="bank contains NaN"):
        refine(*inputs)


def test_sparse_clicks_use_the_mean_margin(inputs, refine):
    clicks = torch.zeros(200, 3)
    clicks[torch.arange(30), torch.arange(30) % 3] = 1
    expected = reference.refine(clicks, inputs[1], neighbors=20)
    torch.testing.assert_close(refine(clicks, inputs[1]).double(), expected, rtol=0, atol=1e-4)


def test_one_column_warns():
    with pytest.warns(UserWarning, match="1 - p and p"):
        maviseg.refine(torch.rand(30, 1), torch.randn(30, 4))


def test_tokens_that_no_click_reaches_warn():
    features, clicks = torch.eye(3).repeat(20, 1) + 0.01 * torch.randn(60, 3), torch.zeros(60, 2)
    clicks[0, 0] = clicks[1, 1] = 1
    with pytest.warns(UserWarning, match="20 tokens score the same"):
        maviseg.refine(clicks, features, neighbors=5)


def test_prototypes_that_are_nearly_alike_follow_the_definition(backend):
    """Their cosines lie thousands of margins from their mean, and differ in the fifth digit."""
    scores, features = torch.randn(300, 12), clustered(300, 256)
    bank = torch.nn.functional.normalize(features[:1] + 0.005 * torch.randn(12, 256), dim=1)
    expected = reference.fuse_scores(scores, features, bank)
    assert expected.abs().max() > 2000
    found = maviseg.refine(scores, features, bank, iterations=0, backend=backend)
    assert relative_error(found, expected) < 2e-2  # float32's cosines allow no better
