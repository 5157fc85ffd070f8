"""What a tight loop uses: a kept graph, and results written into the caller's arrays."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import maviseg
from tests import reference
from tests.core.readouts import blotches, each_mode
from tests.support import assert_contract, clustered


def maps_of(rows, grid=(6, 8)):
    return rows.mT.unflatten(-1, grid).contiguous()


@pytest.mark.parametrize("options", [{}, {"iterations": 0}, {"alpha": 0.5, "blend": 0.7}])
@pytest.mark.parametrize("concepts", [3, 8, 27])
def test_a_graph_gives_what_its_features_do(concepts, options, backend):
    features = clustered(300, 140)
    graph = maviseg.build_graph(features, backend=backend)
    for scores in torch.randn(2, 300, concepts):
        found = maviseg.refine(scores, graph, backend=backend, **options)
        assert torch.equal(found, maviseg.refine(scores, features, backend=backend, **options))
        assert_contract(found, reference.refine(scores, features, **options))


def test_a_graph_with_batches_and_timesteps():
    scores, features = torch.randn(2, 3, 48, 4), clustered(288, 20).view(2, 3, 48, 20)
    options = {"time_dim": 1, "neighbors": 9, "bandwidth_rank": 3}
    graph = maviseg.build_graph(features, **options)
    expected = maviseg.refine(scores, features, **options)
    assert torch.equal(maviseg.refine(scores, graph, **options), expected)
    assert torch.equal(maviseg.refine(scores, graph, time_dim=1), expected)
    one = maviseg.build_graph(features[0, 0])
    shared = maviseg.refine(scores.numpy(), one)
    assert np.array_equal(shared, maviseg.refine(scores, features[0, 0].expand_as(features)))


@pytest.mark.parametrize(("own", "grid"), [((6, 8), None), ((3, 5), (6, 8)), ((12, 4), [6, 8])])
def test_maps_over_a_graph(own, grid):
    scores, features = torch.randn(4, *own), clustered(48, 20)
    found = maviseg.refine_maps(scores, maviseg.build_graph(features), grid=grid)
    assert torch.equal(found, maviseg.refine_maps(scores, maps_of(features)))


def test_mistakes_with_a_graph():
    scores, graph = torch.randn(80, 3), maviseg.build_graph(torch.randn(80, 9))
    for call, message in (
        (lambda: maviseg.refine(scores, graph, torch.randn(3, 9)), "bank .* features"),
        (lambda: maviseg.refine(scores, graph, neighbors=9), "neighbors=9 .* build_graph"),
        (lambda: maviseg.refine(scores, graph, bandwidth_rank=2), "bandwidth_rank=2"),
        (lambda: maviseg.refine(scores[1:], graph), r"\(79, 3\), which doesn't fit"),
        (lambda: maviseg.refine(scores / 0, graph), "NaN or infinity"),
        (lambda: maviseg.refine_maps(torch.randn(3, 4, 5), graph), r"grid=\(h, w\)"),
        (lambda: maviseg.refine_maps(torch.randn(3, 4, 5), graph, grid=(9, 9)), "doesn't fit"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("part", ["values", "columns", "row_offsets"])
def test_a_graph_that_is_written_to_is_laid_out_again(part):
    graph, field = maviseg.build_graph(clustered(200, 12), 9), torch.randn(200, 20)
    before = maviseg.diffuse(graph, field)
    getattr(graph, part).numpy()[5] -= 1  # which torch can't see
    after = maviseg.diffuse(graph, field)
    fresh = maviseg.Graph(graph.row_offsets.clone(), graph.columns.clone(), graph.values.clone())
    assert torch.equal(after, maviseg.diffuse(fresh, field)) and not torch.equal(after, before)


def test_one_graph_serves_several_threads_and_kinds_of_field():
    features, fields = clustered(300, 12), torch.randn(16, 300, 20)
    fields[::2, 5:] = 0  # like clicks, which take another layout
    graph = maviseg.build_graph(features, 9)
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda field: maviseg.diffuse(graph, field, check_finite=False), fields)
        assert torch.equal(
            torch.stack([*found]), maviseg.diffuse(graph, fields, check_finite=False)
        )


OUTS = {
    "plain": torch.zeros,
    "NumPy": lambda shape: np.zeros(shape, np.float32),
    "transposed": lambda shape: torch.zeros(*shape[:-2], shape[-1], shape[-2]).mT,
    "unaligned": lambda shape: torch.zeros(1 + np.prod(shape))[1:].view(shape),
    "a window": lambda shape: torch.zeros(*shape[:-1], shape[-1] + 3)[..., 1:-2],
}


@pytest.mark.parametrize("layout", OUTS)
@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_scores_go_into_out(layout, backend):
    scores, features = torch.randn(2, 48, 4), clustered(96, 20).view(2, 48, 20)
    graph = maviseg.build_graph(features)
    for function, *inputs, options in (
        (maviseg.refine, scores, features, {}),
        (maviseg.refine, scores, features, {"iterations": 0}),
        (maviseg.refine, scores, features, {"time_dim": 0}),
        (maviseg.refine, scores, graph, {}),
        (maviseg.refine_maps, maps_of(scores), graph, {}),
        (maviseg.refine_maps, torch.randn(2, 4, 3, 3), maps_of(features), {"time_dim": -4}),
    ):
        expected = function(*inputs, backend=backend, **options)
        out = OUTS[layout](tuple(expected.shape))
        assert function(*inputs, backend=backend, out=out, **options) is out
        assert np.array_equal(out, expected)


@each_mode
@pytest.mark.parametrize("dtype", ["uint8", "int8", "int16", "uint16", "uint32", "int64"])
def test_labels_take_the_type_of_out(dtype, mode, backend):
    classes = {"int8": 128, "uint8": 256}.get(dtype, 300)
    scores, frames = torch.randn(2, classes, 4, 5), blotches(40, 37).view(2, 20, 37, 3)
    scores[:, -1, 0] = 9
    expected = maviseg.upsample_labels(scores, frames, backend=backend, **mode)
    assert expected.max() == classes - 1
    for out in np.full((3, 20, 37), 7, dtype), np.full((3, 20, 74), 7, dtype)[..., ::2]:
        maviseg.upsample_labels(scores, frames, backend=backend, out=out[:2], **mode)
        assert np.array_equal(out[:2], expected) and (out[2] == 7).all()


def test_an_out_that_cannot_serve_is_refused_and_left_as_it_was():
    scores, features, frame = torch.randn(48, 4), torch.randn(48, 4), blotches(9, 11)
    planes, graph = maps_of(scores), maviseg.build_graph(features)
    locked = np.zeros((48, 4), np.float32)
    locked.flags.writeable = False
    many, bank = torch.randn(257, 2, 2), torch.randn(48, 4)
    for function, *inputs, out, message in (
        (maviseg.refine, scores, features, torch.zeros(4, 48), r"shape \(4, 48\)"),
        (maviseg.refine, scores, features, torch.zeros(48, 4).half(), "float32"),
        (maviseg.refine, scores, features, scores, "overlaps scores"),
        (maviseg.refine, scores, features, features.numpy(), "overlaps features"),
        (maviseg.refine, scores, features, bank[-4:], bank, "overlaps bank"),
        (maviseg.refine, scores, graph, graph.values[:192].view(48, 4), "graph's values"),
        (maviseg.refine, scores, features, torch.zeros(4).expand(48, 4), "share memory"),
        (maviseg.refine, scores, features, locked, "writeable"),
        (maviseg.refine, scores, features, locked.copy()[::-1], "reversed"),
        (maviseg.refine, scores, features, torch.zeros(48, 4, requires_grad=True), "gradient"),
        (maviseg.refine_maps, planes, maps_of(features), planes, "overlaps scores"),
        (maviseg.refine_maps, planes, graph, torch.zeros(6, 8, 4), "shape"),
        (maviseg.upsample_labels, planes, frame, frame[..., 0], "overlaps image"),
        (maviseg.upsample_labels, planes, frame, torch.zeros(11, 9).int(), "shape"),
        (maviseg.upsample_labels, planes, frame, torch.zeros(9, 11), "integer"),
        (maviseg.upsample_labels, planes, frame, np.zeros((9, 11), bool), "integer"),
        (maviseg.upsample_labels, many, frame, torch.zeros(9, 11).byte(), "255, .* 257 classes"),
    ):
        before = np.array(out.tolist())
        with pytest.raises(ValueError, match=message):
            function(*inputs, out=out)
        assert np.array_equal(out.tolist(), before)


def test_out_may_lie_between_an_inputs_elements():
    frame, scores = torch.nn.functional.pad(blotches(9, 11), (0, 1)), torch.randn(3, 4, 5)
    maviseg.upsample_labels(scores, frame[..., :3], out=frame[..., 3])
    assert torch.equal(frame[..., 3].int(), maviseg.upsample_labels(scores, frame[..., :3]))


def test_autograd_hears_that_out_has_changed():
    out = torch.ones(48, 4)
    loss = (torch.ones(4, requires_grad=True) * out).sum()
    maviseg.refine(torch.randn(48, 4), torch.randn(48, 9), out=out)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_torch_compile_traces_a_loop_with_a_graph_and_out():
    graph = maviseg.build_graph(clustered(48, 20))

    def step(scores, maps, labels):
        maviseg.refine_maps(scores, graph, out=maps, check_finite=False)
        return maviseg.upsample_labels(maps, (40, 30), edges=False, out=labels)

    scores, results = torch.randn(4, 6, 8), []
    for call in (step, torch.compile(step, fullgraph=True, backend="aot_eager")):
        results.append((torch.zeros(4, 6, 8), torch.zeros(30, 40, dtype=torch.uint8)))
        call(scores, *results[-1])
    assert all(map(torch.equal, *results)) and results[0][1].any()
