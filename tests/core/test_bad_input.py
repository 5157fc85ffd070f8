import dataclasses
import sys

import pytest
import torch

import maviseg


def inputs():
    return {
        "scores": torch.randn(30, 4),
        "features": torch.randn(30, 19),
        "bank": torch.randn(4, 19),
    }


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("name", ["scores", "features", "bank"])
def test_non_finite_values(name, value, dtype, backend):
    arguments = {key: each.to(dtype) for key, each in inputs().items()}
    arguments[name][-1, -1] = value
    with pytest.raises(ValueError, match=f"{name} contains NaN or infinity"):
        maviseg.refine(**arguments, backend=backend)
    assert maviseg.refine(**arguments, backend=backend, check_finite=False).shape == (30, 4)


@pytest.mark.parametrize("share", [0.001, 1])
def test_unchecked_nan_leaves_indices_in_range(share, backend):
    features = torch.randn(500, 70).masked_fill(torch.rand(500, 70) < share, torch.nan)
    _, indices = maviseg.knn(features, backend=backend, check_finite=False)
    assert indices.min() >= 0 and indices.max() < 500


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("scores", torch.randn(31, 4)),
        ("scores", torch.randn(30)),
        ("scores", torch.randn(30, 0)),
        ("scores", torch.randn(2, 30, 4)),
        ("scores", torch.ones(30, 4, dtype=torch.int64)),
        ("scores", torch.randn(30, 4, device="meta")),
        ("scores", torch.randn(1, 1).expand(30, 2**16 + 1)),
        ("features", torch.randn(0, 19)),
        ("features", torch.randn(30, 19).to_sparse()),
        ("features", torch.randn(1, 1).expand(30, 2**16 + 1)),
        ("bank", torch.randn(5, 19)),
        ("bank", torch.randn(4, 18)),
        ("bank", torch.randn(4, 19, device="meta")),
        ("concepts", ["one"]),
        ("time_dim", 0),
        ("time_dim", -1),
        ("neighbors", 0),
        ("neighbors", 2.5),
        ("neighbors", True),
        ("bandwidth_rank", 0),
        ("alpha", 1.0),
        ("alpha", -0.1),
        ("alpha", float("nan")),
        ("blend", 1.1),
        ("blend", "all"),
        ("iterations", -1),
        ("iterations", 10**9),
        ("prototype_weight", -1),
        ("prototype_weight", float("inf")),
        ("backend", "fast"),
    ],
)
def test_error_names_the_argument(name, value):
    with pytest.raises(ValueError, match=name):
        maviseg.refine(**{**inputs(), name: value})


def test_sizes_past_the_limits_are_refused_at_once():
    with pytest.raises(ValueError, match=r"features .* tokens.* limit"):
        maviseg.knn(torch.ones(1, 1).expand(2**20 + 1, 4))
    with pytest.raises(ValueError, match=r"neighbors .* past the limit"):
        maviseg.knn(torch.ones(1, 1).expand(2**20, 4), 1000)


def test_field_must_fit_the_graph():
    graph = maviseg.build_graph(torch.randn(30, 5))
    with pytest.raises(ValueError, match="field has shape"):
        maviseg.diffuse(graph, torch.randn(31, 2))
    with pytest.raises(ValueError, match="field contains NaN"):
        maviseg.diffuse(graph, torch.full((30, 2), torch.nan))


@pytest.mark.parametrize("part", ["row_offsets", "columns"])
@pytest.mark.parametrize("damage", [lambda t: t + 10**6, lambda t: t - 5, lambda t: t.long()])
def test_damaged_graph_is_refused(part, damage):
    graph = maviseg.build_graph(torch.randn(30, 5))
    with pytest.raises(ValueError, match="graph"):
        maviseg.diffuse(
            dataclasses.replace(graph, **{part: damage(getattr(graph, part))}), torch.randn(30, 2)
        )


@pytest.mark.parametrize(
    ("indices", "rank", "message"),
    [
        (torch.ones(9, 2, dtype=torch.int64), 1, "same shape"),
        (torch.ones(9, 3, dtype=torch.int64), 0, "bandwidth_rank"),
        (torch.ones(9, 3, dtype=torch.int64), 4, "bandwidth_rank"),
    ],
)
def test_the_graph_operator_refuses_lists_that_it_would_overrun(indices, rank, message):
    with pytest.raises(ValueError, match=message):
        torch.ops.maviseg.build_graph(torch.rand(9, 3), indices, rank, "auto")


def test_unknown_instruction_set(monkeypatch):
    monkeypatch.setenv("MAVISEG_CPU_ISA", "mmx")
    with pytest.raises(ValueError, match="MAVISEG_CPU_ISA"):
        maviseg.refine(**inputs())


def test_missing_extension_raises_by_name_and_warns_on_auto(monkeypatch, fresh_backends):
    monkeypatch.setitem(sys.modules, "maviseg.backends.cpu", None)
    with pytest.raises(RuntimeError, match="cpu backend cannot be loaded"):
        maviseg.refine(**inputs(), backend="cpu")
    with pytest.warns(RuntimeWarning, match="slower torch backend") as caught:
        maviseg.refine(**inputs())
    assert len(caught) == 1
