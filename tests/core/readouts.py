"""Cases and checks of the read-out, which the CPU's and the GPU's tests share."""

import warnings

import pytest
import torch
from hypothesis import strategies as st

import maviseg
from tests import reference

BOUND = 3  # in nats, as the docs state it
each_mode = pytest.mark.parametrize(
    "mode",
    [{"edges": False}, {"edges": False, "logits": True}, {}, {"logits": True}],
    ids=["bilinear", "bilinear logits", "edges", "logits"],
)
_SPANS = st.sampled_from([(0, 1), (0, 1), (0, 0.6), (1 / 3, 1), (0.13, 0.871), (0.5, 0.51)])
CASES = {
    "shape": st.tuples(st.integers(1, 12), st.integers(1, 24), st.integers(1, 40)),
    "size": st.tuples(st.integers(1, 70), st.integers(1, 150)),
    "box": st.builds(lambda x, y: (x[0], y[0], x[1], y[1]), _SPANS, _SPANS),
    "layout": st.sampled_from(["packed", "planar", "strided"]),
    "seed": st.integers(0, 99),
}


def blotches(height, width, layout="packed"):
    smooth = torch.nn.functional.interpolate(torch.rand(1, 3, 3, 4), (height, width))[0]
    planar = (200 * smooth + 30 * torch.rand(3, height, width)).byte().permute(1, 2, 0)
    if layout == "strided":
        return torch.nn.functional.pad(planar, (0, 1)).contiguous()[..., :3]
    return planar.contiguous() if layout == "packed" else planar


def read_out(function, scores, pixels, backend, **options):
    device = "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "scores has one column")
        return function(scores.to(device), pixels, backend=backend, **options).cpu()


def assert_matches_reference(scores, pixels, backend, **options):
    labels = read_out(maviseg.upsample_labels, scores, pixels, backend, **options)
    soft = read_out(maviseg.upsample_probabilities, scores, pixels, backend, **options)
    assert (labels.dtype, soft.dtype) == (torch.int32, torch.float32)
    assert torch.equal(soft.max(-3).indices, labels.long())
    assert (soft.sum(-3) - 1).abs().max() < 1e-5 and 0 <= soft.min() <= soft.max() <= 1
    if scores.ndim == 3:
        scores, pixels, soft = scores[None], pixels[None], soft[None]
    for *image, found in zip(scores, pixels, soft, strict=True):
        expected = reference.upsample_probabilities(*image, **options)
        torch.testing.assert_close(found.double(), expected, rtol=0, atol=2e-4)


def check(shape, size, box, layout, seed, backend, mode):
    torch.manual_seed(seed)
    scores, pixels = 2 * torch.randn(shape), blotches(*size, layout)
    assert_matches_reference(scores, pixels, backend, box=box, **mode)


def check_the_bound(shape, size, seed, backend):
    """The cells are coarser than the logits, or finer, and mostly agree on class 0."""
    torch.manual_seed(seed)
    logits = torch.randn(1 + shape[0], *shape[1:]) + 9 * (
        torch.rand(1 + shape[0], *shape[1:]) < 0.1
    )
    logits[0] += 3
    labels = read_out(maviseg.upsample_labels, logits, blotches(*size), backend, logits=True)
    own = torch.nn.functional.interpolate(logits[None].double(), size, mode="bilinear")[0]
    given_up = own.amax(0) - own.gather(0, labels.long()[None])[0]
    assert given_up.max() <= BOUND + 1e-4
    return given_up.max()


def check_a_batch(backend, mode):
    """Each frame has a scale, winners and colours of its own."""
    scores = torch.randn(3, 6, 4, 5) * torch.tensor([1, 4, 0.1])[:, None, None, None]
    scores[1, 2] = scores[1].amax(0) - 0.01
    frames = torch.stack([blotches(20, 37) for _ in scores])
    assert_matches_reference(scores, frames, backend, **mode)


def check_a_lead_that_softmax_rounds_away(backend):
    inputs = torch.tensor([0, 1e-9])[:, None, None], blotches(2, 3), backend
    options = {"edges": False, "logits": True}
    assert read_out(maviseg.upsample_labels, *inputs, **options).all()
    soft = read_out(maviseg.upsample_probabilities, *inputs, **options)
    assert (soft[1] > soft[0]).all() and (soft - 0.5).abs().max() < 1e-6


def check_masks(backend, mode):
    scores = torch.randn(7, 5, 6)
    scores[1, :, :3], scores[4], scores[5, 2:] = -torch.inf, -torch.inf, -1e4
    assert_matches_reference(scores, blotches(15, 42), backend, **mode)
