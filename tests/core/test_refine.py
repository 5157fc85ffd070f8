import functools

import numpy as np
import pytest
import torch

import maviseg
from tests import reference
from tests.support import assert_contract, clustered, real_capture, relative_error


@functools.cache
def real_case(name):
    scores, features = real_capture(name)
    bank = reference.unit_rows(features)[scores.topk(82, dim=0).indices.T].mean(1).float()
    matrix = reference.build_graph(*reference.knn(features))
    fields = [reference.fuse_scores(scores, features, each) for each in (None, bank)]
    return scores, features, bank, reference.diffuse(matrix, torch.cat(fields, 1)).chunk(2, 1)


@pytest.mark.parametrize("name", ["bundled", "attention", "flat"])
def test_contract_on_real_captures(name, backend):
    scores, features, bank, (plain, with_bank) = real_case(name)
    assert_contract(maviseg.refine(scores, features, backend=backend), plain)
    assert_contract(maviseg.refine(scores, features.float(), bank, backend=backend), with_bank)


@pytest.mark.parametrize(
    ("tokens", "channels", "concepts", "neighbors"),
    [
        (2, 3, 2, 60),
        (7, 5, 3, 3),
        (61, 17, 1, 60),
        (193, 257, 33, 1),
        (385, 1031, 150, 240),
        (130, 40, 1000, 60),
        (700, 33, 9, 699),
        (1025, 384, 27, 60),
    ],
)
def test_awkward_sizes(tokens, channels, concepts, neighbors, backend):
    inputs = (
        torch.randn(tokens, concepts),
        clustered(tokens, channels),
        torch.randn(concepts, channels),
    )
    found = maviseg.refine(*inputs, neighbors=neighbors, backend=backend)
    assert_contract(found, reference.refine(*inputs, neighbors=neighbors))


@pytest.mark.parametrize(
    "options",
    [
        {"iterations": 0},
        {"iterations": 1},
        {"iterations": 4},
        {"iterations": 200, "alpha": 0.99},
        {"alpha": 0.0},
        {"alpha": 0.01},
        {"blend": 0.0},
        {"blend": 1.0},
        {"prototype_weight": 0.0},
        {"prototype_weight": 2},
        {"bandwidth_rank": 15},
    ],
    ids=str,
)
def test_parameters(options, backend):
    inputs = torch.randn(150, 5), clustered(150, 24), torch.randn(5, 24)
    found = maviseg.refine(*inputs, backend=backend, **options)
    assert_contract(found, reference.refine(*inputs, **options), error=5e-5)


@pytest.mark.parametrize("missing", [[0], [1, 3], [0, 1, 2, 3], [0, 1, 2, 3, 4]])
def test_concepts_without_a_prototype(missing, backend):
    inputs = torch.randn(90, 5), clustered(90, 24), torch.randn(5, 24)
    inputs[2][missing] = 0
    assert (
        relative_error(maviseg.refine(*inputs, backend=backend), reference.refine(*inputs)) < 5e-5
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("layout", ["contiguous", "channels_first", "gaps"])
def test_timesteps_in_every_dtype_and_layout(dtype, layout, backend):
    scores = torch.randn(3, 101, 4).to(dtype)
    features = (clustered(101, 45) + 0.1 * torch.randn(3, 101, 45)).to(dtype)
    if layout == "channels_first":
        scores, features = (each.mT.contiguous().mT for each in (scores, features))
    if layout == "gaps":
        features = features.repeat_interleave(2, 1).repeat_interleave(3, 2)[:, ::2, ::3]
    before = scores.clone(), features.clone()
    found = maviseg.refine(scores, features, time_dim=0, backend=backend)
    assert_contract(found, reference.refine(scores, features), error=5e-5)
    assert torch.equal(scores, before[0]) and torch.equal(features, before[1])


@pytest.mark.parametrize("time_dim", [0, 1, 2, -3, -5])
def test_batches(time_dim, backend):
    scores, features = torch.randn(2, 3, 2, 40, 4), torch.randn(2, 3, 2, 40, 9)
    found = maviseg.refine(scores, features, time_dim=time_dim, backend=backend)
    s, x = scores.movedim(time_dim, 2), features.movedim(time_dim, 2)
    assert found.shape == (*s.shape[:2], 40, 4)
    for at in np.ndindex(s.shape[:2]):
        assert_contract(found[at], reference.refine(s[at], x[at]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "disguise",
    [
        lambda a: a,
        lambda a: a[::-1].copy()[::-1],
        lambda a: a.astype(">f4"),
        lambda a: np.frombuffer(a.tobytes(), a.dtype).reshape(a.shape),
        np.asfortranarray,
    ],
)
def test_numpy_in_numpy_out(disguise):
    inputs = torch.randn(50, 3), torch.randn(50, 20), torch.randn(3, 20)
    found = maviseg.refine(*(disguise(each.numpy()) for each in inputs))
    assert isinstance(found, np.ndarray)
    np.testing.assert_array_equal(found, maviseg.refine(*inputs).numpy())


def test_grad_autocast_and_default_dtype_change_nothing(backend):
    inputs = torch.randn(80, 3), clustered(80, 20), torch.randn(3, 20)
    expected = maviseg.refine(*inputs, backend=backend)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu"):
            found = maviseg.refine(*(each.requires_grad_() for each in inputs), backend=backend)
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(found, expected) and not found.requires_grad


@pytest.mark.parametrize(
    ("scale", "dtype"),
    [
        (1e-25, torch.float32),
        (1e25, torch.float32),
        (1e-200, torch.float64),
        (1e200, torch.float64),
    ],
)
def test_scale_changes_nothing(scale, dtype, backend):
    inputs = torch.randn(120, 6), clustered(120, 50), torch.randn(6, 50)
    found = maviseg.refine(*(each.to(dtype) * scale for each in inputs), backend=backend)
    assert_contract(found, reference.refine(*inputs), error=5e-5)


@pytest.mark.parametrize("scale", [1e-6, 6000])
def test_float16_extremes(scale, backend):
    scores, features = torch.randn(70, 3), (torch.randn(70, 300) * scale).half()
    assert_contract(
        maviseg.refine(scores, features, backend=backend), reference.refine(scores, features)
    )


DEGENERATE = {
    "one token": lambda: (torch.randn(1, 4), torch.randn(1, 8)),
    "one of everything": lambda: (torch.ones(1, 1), torch.ones(1, 1)),
    "one channel": lambda: (torch.randn(90, 4), torch.randn(90, 1)),
    "constant features": lambda: (torch.randn(300, 4), torch.full((300, 8), 3.0)),
    "broadcast features": lambda: (torch.randn(300, 4), torch.randn(8).expand(300, 8)),
    "constant scores": lambda: (torch.ones(90, 4), torch.randn(90, 8)),
    "zero features": lambda: (torch.randn(90, 4), torch.zeros(90, 8)),
    "some zero rows": lambda: (torch.randn(90, 4), torch.randn(90, 8) * (torch.rand(90, 1) > 0.3)),
    "weights underflow": lambda: (
        torch.randn(90, 4),
        torch.cat([torch.ones(89, 8), torch.randn(1, 8)]),
    ),
}


@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_cases(case, backend):
    scores, features = DEGENERATE[case]()
    found = maviseg.refine(scores, features, backend=backend)
    torch.testing.assert_close(
        found.double(), reference.refine(scores, features), rtol=0, atol=1e-4
    )
    assert (
        maviseg.refine(
            scores, features, torch.randn(scores.shape[1], features.shape[1]), backend=backend
        )
        .isfinite()
        .all()
    )
