"""The extension refuses what would crash it, and says how much memory it lacked."""

import pytest
import torch

import maviseg
from maviseg import _cpu
from maviseg.core import upsampling
from tests import reference
from tests.core.searches import search
from tests.support import assert_exact_neighbors, run_python


def changed(value, place, new):
    if not place:
        return new
    return [
        changed(each, place[1:], new) if n == place[0] else each for n, each in enumerate(value)
    ]


def run_every_stage():
    scores, features, bank = torch.randn(40, 3), torch.randn(40, 8), torch.randn(3, 8)
    maviseg.refine(scores, features, bank, backend="cpu")
    maviseg.refine(scores, features, bank, iterations=0, backend="cpu")
    maviseg.diffuse(maviseg.build_graph(features, backend="cpu"), scores, backend="cpu")
    pixels = torch.zeros(9, 9, 3, dtype=torch.uint8)
    upsampling.upsample_probabilities(scores.T.view(3, 5, 8), pixels, backend="cpu")


@pytest.mark.parametrize(
    ("stage", "argument", "place", "value", "message"),
    [
        ("knn", "basis_size", (), 7, "multiple of 32"),
        ("knn", "basis_size", (), -2, "basis_size must be from -1 to 256"),
        ("knn", "neighbors", (), 40, "neighbors must be from 0 to 39, not 40"),
        ("knn", "features", (0,), 0, "features has a null address"),
        ("knn", "features", (2, 1), 0, "timesteps"),
        ("knn", "features", (2, 3), 0, "columns"),
        ("knn", "prototypes", (1, 1), 9, "channels must be from 8 to 8"),
        ("knn", "similarities", (), 0, "null"),
        ("knn", "indices", (), 0, "null"),
        ("fuse_scores", "scores", (1,), _cpu.Dtype.float16, "float32 or float64"),
        ("fuse_scores", "scores", (2, 2), -1, "tokens"),
        ("fuse_scores", "has_prototype", (), 0, "null"),
        ("build_graph", "bandwidth_rank", (), 0, "bandwidth_rank"),
        ("build_graph", "shape", (2,), 0, "neighbors"),
        ("build_graph", "matrix", (1,), 0, "null"),
        ("diffuse", "graphs", (), 0, "graphs"),
        ("diffuse", "schedules", (0,), [], "steps"),
        ("diffuse", "result", (), 0, "null"),
        ("refine", "neighbors", (), 0, "neighbors"),
        ("refine", "bandwidth_rank", (), 40, "bandwidth_rank"),
        ("refine", "features", (2, 2), 39, "features' tokens"),
        ("refine", "prototypes", (1, 0), 2, "prototypes"),
        ("upsample", "classes", (0,), 3, "a class must be from 0 to 2"),
        ("upsample", "plan", (1, 0), 0, "in cells"),
        ("upsample", "settings", (1,), 0, "distances"),
        ("upsample", "label_bytes", (), 3, "1, 2, 4 or 8"),
        ("upsample", "shape", (2,), 0, "rows"),
    ],
)
def test_one_wrong_argument(stage, argument, place, value, message, monkeypatch):
    def with_a_mistake(context, real=getattr(_cpu, stage), **arguments):  # noqa: B008
        return real(context, **arguments | {argument: changed(arguments[argument], place, value)})

    monkeypatch.setattr(_cpu, stage, with_a_mistake)
    with pytest.raises(ValueError, match=message):
        run_every_stage()


@pytest.mark.parametrize("basis_size", [0, 32, 256])
@pytest.mark.parametrize("distinct", [0, 1, 2, 5])
@pytest.mark.parametrize("tokens", [2, 5])
def test_every_basis_that_is_taken_works_on_the_least_input(tokens, distinct, basis_size):
    features = torch.zeros(tokens, 3)
    features[:distinct] = torch.randn(5, 3)[: min(distinct, tokens)]
    distances, indices, _ = search(features, 1, basis_size)
    assert_exact_neighbors(features, distances, indices, matrix=reference.distance_matrix(features))


def test_running_out_of_memory_names_the_sizes():
    output = run_python("""
import re, resource, torch, maviseg
torch.set_num_threads(1)
features = torch.ones(1, 1).expand(2**16, 2**14)
size = 1024 * int(re.search(r"VmSize:\\s+(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (size + 2**29, resource.RLIM_INFINITY))
for neighbors in 5, 4096:  # the kernel's own memory, and then the result's
    try:
        maviseg.knn(features, neighbors)
    except MemoryError as error:
        print(error)
""")
    said = "out of memory in knn, on arrays of 1×65536×16384: no room for {} more bytes"
    assert output.splitlines() == [said.format(2**31), said.format(2**30)]
