"""Whole jobs on a simulated GPU: nothing mixes devices, and refinement runs where it should."""

import json
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image

import maviseg
from maviseg.models.siglip.model import Siglip
from tests.evaluation import trees
from tests.support import relative_error

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # random weights give cause
CLICKS = {"dog": [(20, 20)], "sofa": [(70, 50)]}
each_backend = pytest.mark.parametrize("backend", ["auto", "triton", "cpu"])


def agreement(one, other):
    return (np.asarray(one) == np.asarray(other)).mean()


def test_the_simulation_keeps_cudas_rules(simulated):
    here, there = torch.ones(3), torch.ones(3, device="cuda")
    assert (there[torch.tensor([0, 1])] * torch.tensor(2.0)).is_cuda and not there.cpu().is_cuda
    for mistake in (lambda: here + there, lambda: here[there.long()], there.numpy):
        with pytest.raises((RuntimeError, TypeError), match="cuda:0"):
            mistake()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        doubled = (2 * there)[1:]
        for waiting in (doubled.tolist, there.cpu, here.cuda, lambda: there[there > 0]):
            with pytest.raises(RuntimeError, match="capturing"):
                waiting()
    there += 1
    graph.replay()
    assert doubled.tolist() == [4, 4]


@each_backend
@pytest.mark.parametrize("query", ["words", "clicks", "both", "examples", "a bank"])
def test_a_segmenter_gives_the_cpus_masks(query, backend, simulated, tiny, photo):
    words = ["dog", "sofa"] if query in ("words", "both", "a bank") else None
    clicks = CLICKS if query in ("clicks", "both") else None

    def results(**placement):
        options = {
            "features_model": tiny("dino"),
            "resolution": 64,
            "dtype": "float32",
            **placement,
        }
        segmenter, bank = maviseg.Segmenter(tiny("siglip"), **options), None
        if query == "examples":
            halves = np.arange(90)[None].repeat(67, 0) // 45
            bank = maviseg.harvest([photo], segmenter, ["left", "right"], masks=[halves])
        elif query == "a bank":
            bank = maviseg.harvest([photo], segmenter, words)
        segmenter = maviseg.Segmenter(tiny("siglip"), bank=bank, **options)
        return segmenter(photo, words, clicks=clicks), segmenter.prepare(photo)(
            words, clicks=clicks
        )

    expected = results(device="cpu")
    assert not simulated
    for found, right in zip(results(backend=backend), expected, strict=True):
        assert agreement(found.labels, right.labels) > 0.99
        np.testing.assert_allclose(found.scores, right.scores, atol=0.02, rtol=0.01)
    assert simulated.count("upsample") == (0 if backend == "cpu" else 2)
    assert ("diffuse" in simulated) == (backend != "cpu")


@pytest.mark.parametrize("kind", ["clip", "flux", "sd3", "sd15"])
def test_every_other_kind_of_model(kind, simulated, tiny, photo):
    segmenter = maviseg.Segmenter(tiny(kind), resolution=64, dtype="float32")
    assert segmenter.model.device == segmenter.capture(photo, ["dog", "sofa"]).features.device
    assert segmenter(photo, ["dog", "sofa"]).labels.shape == (67, 90) and "diffuse" in simulated


@each_backend
def test_a_harvest_of_the_folder(backend, simulated, segment, photo, photos, tmp_path):
    for turn in range(1, 8):
        photo.rotate(9 * turn).save(photos / f"{turn}.png")
    arguments = photos, "--concepts", "dog,sofa", "--harvest", "--dtype", "float32"
    segment(*arguments, "--device", "cpu", out=tmp_path / "cpu")
    assert "from 8 photographs" in segment(*arguments, "--backend", backend)
    assert simulated.count("diffuse") == (0 if backend == "cpu" else 8)
    masks = (Image.open(tmp_path / folder / "a.png") for folder in ("cpu", "out"))
    assert agreement(*masks) > 0.99


@pytest.mark.parametrize(("capability", "dtype"), [((8, 0), "bfloat16"), ((7, 5), "float32")])
def test_half_precision_where_there_are_instructions(capability, dtype, simulated, tiny, photo):
    with mock.patch.object(torch.cuda, "get_device_capability", lambda _: capability):
        model = maviseg.Segmenter(tiny("siglip"), features_model=tiny("dino")).model
    assert model.precision == model.for_features.precision == dtype
    exact = maviseg.Segmenter(tiny("siglip"), features_model=tiny("dino"), device="cpu").model
    assert relative_error(model.encode(photo).features.cpu(), exact.encode(photo).features) < 0.03


@pytest.mark.parametrize("fits", [True, False])
def test_a_folder_is_encoded_in_batches(fits, simulated, cli, tiny, photo, photos, tmp_path):
    for turn in range(10):
        photo.rotate(9 * turn).resize((90 + turn, 67)).save(photos / f"{turn}.png")
    (photos / "3.png").write_text("no photograph")
    sizes, encode = [], Siglip.encode_images

    def counting(model, images, *rest):
        if len(images) > 1 and not fits:
            raise torch.OutOfMemoryError("CUDA out of memory")
        sizes.append(len(images))
        return encode(model, images, *rest)

    arguments = "segment", photos, "--concepts=dog,sofa", "--model", tiny("siglip")
    arguments += "--features-model", tiny("dino"), "--dtype=float32"
    cli(*arguments, "--device=cpu", "--out", tmp_path / "cpu", status=1)
    with mock.patch.object(Siglip, "encode_images", counting):
        assert "3.png" in cli(*arguments, "--out", tmp_path / "gpu", status=1)
    assert sizes == ([7, 3] if fits else [1] * 10)
    for name in "012456789a":
        assert agreement(*(Image.open(tmp_path / f"{d}/{name}.png") for d in ("cpu", "gpu"))) > 0.99


def test_a_stored_capture_goes_to_the_backend_that_is_named(simulated, cli, tiny, photo, tmp_path):
    capture = maviseg.Segmenter(tiny("clip"), resolution=64).capture(photo, ["dog", "sofa"])
    assert capture.features.is_cuda and capture.refine(backend="cpu").is_cpu and not simulated
    capture.save(path := tmp_path / "a.safetensors")
    cli("refine", path, "--backend", "triton", "--out", tmp_path / "out")
    assert simulated == ["knn", "fuse_scores", "build_graph", "diffuse", "upsample"]
    ready = maviseg.Capture.load(path).prepare(photo, backend="triton")
    assert agreement(ready().labels, ready(backend="cpu").labels) > 0.99
    assert simulated.count("diffuse") == 2


@each_backend
def test_an_evaluation(backend, simulated, cli, tiny, tmp_path):
    root, _ = trees.voc(tmp_path / "data", count=2)
    model = "--model", tiny("clip"), "--resolution", "64", "--backend", backend
    cli(
        "evaluate",
        "voc",
        "--root",
        root,
        *model,
        "--experiment",
        "ablation",
        "--out",
        tmp_path / "run",
    )
    recorded = json.loads((tmp_path / "run/results.json").read_text())
    assert f'"{"cpu" if backend == "cpu" else "triton"}"' in json.dumps(recorded)
    assert ("diffuse" in simulated) == (backend != "cpu")
