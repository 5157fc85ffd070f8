import pytest
import torch
from hypothesis import given, settings
from torch.utils._python_dispatch import TorchDispatchMode

import maviseg
from tests.core.test_upsample_labels import CASES, assert_matches_reference, blotches, check


@pytest.mark.parametrize("edges", [False, True])
@settings(max_examples=6)
@given(**CASES)
def test_against_the_reference(device, edges, shape, size, packed, seed):
    check(shape, size, packed, seed, edges, "triton")


@pytest.mark.compiled
@pytest.mark.parametrize("edges", [False, True])
@pytest.mark.parametrize(
    ("shape", "size"),
    [
        ((27, 13, 17), (101, 135)),
        ((2, 16, 16), (9, 5)),
        pytest.param((27, 64, 64), (375, 500), marks=pytest.mark.large),
    ],
)
def test_photographs(device, edges, shape, size):
    assert_matches_reference(torch.randn(shape), blotches(*size), edges, "triton")


def test_no_operation_is_one_that_deterministic_cuda_refuses(device):
    """The CPU refuses none of them, so they are listed, from `use_deterministic_algorithms`."""
    from maviseg.backends import choice
    from maviseg.backends.edge_filter import relative_scores
    from maviseg.backends.faults import Faults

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
        for guide in pixels, None:
            plain.upsample_labels(*relative_scores(scores, faults), guide, (30, 40), (15, 20))
        distances, indices, similarities = plain.knn(scores[None], scores[0], 2, faults)
        field = plain.fuse_scores(scores[None, ..., :4], similarities, scores[0], 0.5, faults)
        plain.diffuse(plain.build_graph(distances, indices, 1), field, 0.9, 0.98, 2, faults)
