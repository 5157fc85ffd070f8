import pytest
import torch
from hypothesis import given, settings
from torch.utils._python_dispatch import TorchDispatchMode

import maviseg
from tests.core import readouts
from tests.core.readouts import CASES, assert_matches_reference, blotches

# Logits make no difference to the kernels unless there are edges.
each_kernel = pytest.mark.parametrize(
    "mode", [{"edges": False}, {}, {"logits": True}], ids=["bilinear", "edges", "logits"]
)


@each_kernel
@settings(max_examples=4)
@given(**CASES)
def test_against_the_reference(device, mode, shape, size, box, layout, seed):
    readouts.check(shape, size, box, layout, seed, "triton", mode)


@each_kernel
@pytest.mark.compiled
def test_batches_and_masks(device, mode):
    readouts.check_a_batch("triton", mode)
    readouts.check_masks("triton", mode)


def test_the_bound_on_logits(device):
    assert readouts.check_the_bound((3, 40, 50), (40, 50), 0, "triton") > readouts.BOUND / 2


def test_the_argmax_survives_rounding(device):
    readouts.check_a_lead_that_softmax_rounds_away("triton")


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.int64])
def test_labels_go_into_out(device, dtype):
    scores, pixels = torch.randn(5, 3, 4, device=device), blotches(9, 11)
    out = torch.empty(9, 11, dtype=dtype, device=device)
    maviseg.upsample_labels(scores, pixels, backend="triton", out=out)
    assert torch.equal(out.int(), maviseg.upsample_labels(scores, pixels, backend="triton"))


def test_bgr_gives_the_same_bits(device):
    scores, pixels = torch.randn(5, 3, 4, device=device), blotches(9, 11)
    both = pixels, pixels.flip(-1)
    assert torch.equal(*(maviseg.upsample_probabilities(scores, p, backend="triton") for p in both))


def test_chosen_classes(device):
    scores, pixels = torch.randn(5, 3, 4, device=device), blotches(9, 11)
    every = maviseg.upsample_probabilities(scores, pixels, logits=True, backend="torch")
    for classes in [2, 3], [4, 0, 4]:
        options = {"classes": classes, "logits": True, "backend": "triton"}
        found = maviseg.upsample_probabilities(scores, pixels, **options)
        torch.testing.assert_close(found, every[classes], rtol=0, atol=1e-4)


@pytest.mark.compiled
@each_kernel
def test_unchecked_nan_stays_in_range(device, mode):
    scores = torch.randn(6, 5, 4, device=device)
    scores[2, 1], scores[:, 3, :2], scores[1:3, 4] = torch.nan, torch.nan, torch.inf
    options = {"backend": "triton", "check_finite": False} | mode
    labels = maviseg.upsample_labels(scores, blotches(12, 14), **options)
    assert 0 <= labels.min() <= labels.max() < 6


@pytest.mark.compiled
@each_kernel
@pytest.mark.parametrize(
    ("shape", "size"),
    [
        ((27, 7, 9), (51, 67)),
        ((2, 16, 16), (9, 5)),
        pytest.param((27, 64, 64), (375, 500), marks=pytest.mark.large),
    ],
)
def test_photographs(device, mode, shape, size):
    assert_matches_reference(2 * torch.randn(shape), blotches(*size), "triton", **mode)


def test_no_operation_is_one_that_deterministic_cuda_refuses(device):
    """The CPU refuses none of them, so they are listed, from `use_deterministic_algorithms`."""
    from maviseg.backends import choice
    from maviseg.backends.faults import Faults
    from maviseg.backends.sampling import plan_readout

    class Refusing(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            name = op.__name__
            assert not name.startswith(("median.dim", "nanmedian.dim", "kthvalue", "histc", "put"))
            assert not (name.startswith("cumsum") and args[0].is_floating_point())
            assert not (name.startswith("bincount") and args[1:])
            return op(*args, **kwargs or {})

    scores, pixels = torch.randn(3, 4, 5, device=device), blotches(30, 40).to(device)
    expected = maviseg.upsample_labels(scores, pixels, backend="triton")
    torch.use_deterministic_algorithms(True)
    try:
        assert torch.equal(maviseg.upsample_labels(scores, pixels, backend="triton"), expected)
    finally:
        torch.use_deterministic_algorithms(False)
    plain, faults = choice.load("torch"), Faults(True, device)
    with Refusing():
        for guide, logits in (pixels[None], False), (pixels[None], True), (None, False):
            plain.upsample(
                scores[None], guide, plan_readout((4, 5), (30, 40), logits)[2], [1], faults
            )
        distances, indices, similarities = plain.knn(scores[None], scores[0], 2, faults)
        field = plain.fuse_scores(scores[None, ..., :4], similarities, scores[0], 0.5, faults)
        plain.diffuse(plain.build_graph(distances, indices, 1), field, 0.9, 0.98, 2, faults)
