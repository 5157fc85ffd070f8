"""Every row of every experiment, against a direct computation with the public API."""

import functools
import json
import random
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

import maviseg
from maviseg.cli.demo import ASSETS
from maviseg.cli.main import main
from maviseg.evaluation import experiments
from maviseg.evaluation.benchmarks import SPACED_NAMES, benchmark_named
from maviseg.evaluation.clicks import draw_clicks
from maviseg.evaluation.layouts import open_dataset
from maviseg.evaluation.metrics import Totals, count_pixels
from maviseg.evaluation.pools import Evaluated
from maviseg.models.model import Model
from tests.evaluation import trees
from tests.evaluation.scoring import scorer_of

VOC = benchmark_named("voc")
CLASSES = VOC.vocabulary()[0].classes
pytestmark = pytest.mark.filterwarnings("ignore:.*first piece")


def results_in(folder):
    return json.loads((folder / "results.json").read_text())


def samples_of(root):
    for sample in open_dataset(VOC, root).samples:
        image, truth = Image.open(sample.image), sample.truth(VOC)
        yield sample.name, image, truth, *VOC.vocabulary(truth)


class Direct:
    """FLUX on two images, with a pool of three of four."""

    def __init__(self, model, root):
        self._model, self._samples = model, list(samples_of(root))[:2]
        generator = random.Random(4)
        self.pool = sorted(
            open_dataset(VOC, root).training_images(), key=lambda _: generator.random()
        )
        self.other_pool = [root.parents[1] / "other/a.png"]
        self._segmenter, self._capture = (
            functools.cache(self._segmenter),
            functools.cache(self._capture),
        )

    def _segmenter(self, layer):
        return maviseg.Segmenter(
            self._model, resolution=80, layers=[1, 2] if layer is None else [layer], dtype="float32"
        )

    def _capture(self, source, layer=None):
        if not isinstance(source, int):
            return self._segmenter(None).capture(source, CLASSES)
        _, image, _, vocabulary, _ = self._samples[source]
        return self._segmenter(layer).capture(image, vocabulary.classes)

    def metrics(
        self,
        steps=(0, 1, 2),
        prototypes=True,
        layer=None,
        pool=None,
        pool_size=3,
        fraction=0.02,
        temperature=0.3,
        **options,
    ):
        pool = map(self._capture, pool or self.pool[:pool_size])
        bank = (
            maviseg.harvest(pool, fraction=fraction, temperature=temperature)
            if prototypes
            else None
        )
        scored = []
        for number, (_, _, truth, vocabulary, labels) in enumerate(self._samples):
            capture = self._capture(number, layer)
            arrays = capture.scores[list(steps)], capture.features[list(steps)]
            field = maviseg.refine(*arrays, bank, time_dim=0, concepts=capture.concepts, **options)
            scored.append(
                scorer_of(truth, capture.grid, 21)(
                    vocabulary.class_scores(field, capture.concepts), labels
                )
            )
        return Totals(scored, 21).summary()


UNREFINED = {"steps": [1], "prototypes": False, "iterations": 0}


def settings_of(experiment, row, direct):
    if experiment == "ablation":
        return {
            "iterations": 30 * row["diffusion"],
            "steps": [0, 1, 2] if row["ensemble"] else [1],
            "prototypes": row["prototypes"],
        }
    if experiment == "sweeps" and row["parameter"] == "timesteps":
        return {"steps": [int(step) - 1 for step in row["value"].split("+")]}
    if experiment == "sweeps":
        return {row["parameter"]: row["value"]}
    if experiment == "layers":
        return {"layer": row["layer"]} | (
            {"prototypes": row["prototypes"]} if row["refined"] else UNREFINED
        )
    if experiment == "transfer":
        return {"none": {"prototypes": False}, "own": {}, "other": {"pool": direct.other_pool}}[
            row["pool"]
        ]
    return {key: row[key] for key in ("iterations", "neighbors") if key in row}


@pytest.fixture(scope="module")
def everything(tiny, tmp_path_factory):
    folder, captures, read = tmp_path_factory.mktemp("run"), [], Model.score
    root, _ = trees.voc(folder, count=4)
    trees.save(folder / "other/a.png", trees.picture(trees.stripes(9, 3, 7), 99))
    command = [
        "evaluate",
        "voc",
        "--root",
        root,
        "--model",
        tiny("flux"),
        "--resolution",
        80,
        "--dtype",
        "float32",
        "--layers",
        "1-2",
    ]
    command += [
        "--experiment",
        "all",
        "--transfer",
        folder / "other",
        "--pool-size",
        3,
        "--limit",
        2,
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MAVISEG_CACHE_DIR", str(folder / "cache"))
        patch.setattr(Model, "score", lambda *a, **k: captures.append(1) or read(*a, **k))
        with pytest.raises(SystemExit, match="0"):
            main([*map(str, command), "--out", str(folder / "out")])
    assert len(captures) == 4 + 1 + 2, "an image was captured more than once"
    return folder / "out", Direct(tiny("flux"), root)


def assert_same(row, expected):
    assert {key: row[key] for key in expected} == pytest.approx(expected, abs=1e-9), row


def test_the_main_rows(everything):
    out, direct = everything
    assert_same(results_in(out), direct.metrics())
    assert_same(results_in(out)["unrefined"], direct.metrics(**UNREFINED))
    assert maviseg.PrototypeBank.load(out / "bank.safetensors").images == 3


@pytest.mark.parametrize("experiment", [*experiments.NAMES, "transfer"])
def test_each_row(experiment, everything):
    out, direct = everything
    rows = results_in(out)["experiments"][experiment]
    for row in rows:
        assert_same(row, direct.metrics(**settings_of(experiment, row, direct)))
    assert len({row["map"] for row in rows}) >= len(rows) // 2, "the rows can't tell settings apart"
    assert (out / f"{experiment}.png").exists()


def test_all_of_the_papers_settings_are_swept_and_the_residual_falls(everything):
    found = results_in(everything[0])["experiments"]
    swept = {*experiments.SWEEPS, "timesteps", "fraction", "temperature", "pool_size"}
    assert {row["parameter"] for row in found["sweeps"]} == swept
    residuals = [row["residual"] for row in found["convergence"][1:]]
    assert residuals == sorted(residuals, reverse=True)


@pytest.mark.parametrize("pool", ["dataset", "folder"])
def test_no_annotation_and_no_evaluated_image_enters_the_pool(pool, cli, tiny, anchors, tmp_path):
    root, _ = trees.voc(tmp_path, count=3)
    photos, model = (
        sorted((root / "JPEGImages").iterdir()),
        ("--model", tiny("dino"), "--anchors", anchors),
    )
    expected = maviseg.harvest(photos[3:], maviseg.Segmenter(tiny("dino"), anchors=anchors))
    shutil.copy(photos[0], root / "JPEGImages/copy.jpg")
    Image.open(photos[1]).resize((96, 48)).save(root / "JPEGImages/larger.png")
    folder = root.parent if pool == "dataset" else root / "JPEGImages"
    cli("evaluate", "voc", "--root", root, *model, "--pool", folder, "--out", tmp_path / "out")
    assert torch.equal(
        maviseg.PrototypeBank.load(tmp_path / "out/bank.safetensors").sums, expected.sums
    )


def test_small_copies_with_dropped_pixels_stay_out_of_the_pool(tmp_path):
    photograph = Image.open(ASSETS / "demo.jpg")
    photograph.resize((64, 64), Image.Resampling.NEAREST).save(tmp_path / "copy.png")
    photograph.rotate(90).resize((64, 64), Image.Resampling.NEAREST).save(tmp_path / "other.png")
    with pytest.warns(UserWarning, match="left 1 copies"):
        pool = Evaluated([ASSETS / "demo.jpg"]).pool_from(sorted(tmp_path.iterdir()), 9)
    assert pool == [tmp_path / "other.png"]


def test_the_bank_that_is_saved_or_given_is_the_one_scored(cli, tiny, anchors, tmp_path):
    root, left_out = (
        trees.voc(tmp_path, count=2)[0],
        ("--leave-out", "sky", "--leave-out", "Person"),
    )
    segmenter = maviseg.Segmenter(tiny("dino"), anchors=anchors)
    whole = maviseg.harvest(open_dataset(VOC, root).training_images(), segmenter, CLASSES)
    whole.save(tmp_path / "whole")
    trimmed, expected = whole.without(["sky", "person"]), {}
    for bank in (whole, trimmed):
        scored = []
        for _, image, truth, vocabulary, labels in samples_of(root):
            capture = segmenter.capture(image, vocabulary.classes)
            field = vocabulary.class_scores(capture.refine(bank), capture.concepts)
            scored.append(scorer_of(truth, capture.grid, 21)(field, labels))
        expected[bank] = Totals(scored, 21).summary()
    assert expected[whole]["map"] != expected[trimmed]["map"]

    command = "evaluate", "voc", "--root", root, "--model", tiny("dino"), "--anchors", anchors
    saved = tmp_path / "0/bank.safetensors"
    runs = [
        (trimmed, "--harvest", *left_out),
        (trimmed, "--bank", saved, *left_out),
        (trimmed, "--bank", tmp_path / "whole", *left_out),
        (whole, "--bank", tmp_path / "whole"),
    ]
    for number, (bank, *flags) in enumerate(runs):
        cli(*command, *flags, "--out", tmp_path / str(number))
        assert_same(results_in(tmp_path / str(number)), expected[bank])
    assert torch.equal(maviseg.PrototypeBank.load(saved).sums, trimmed.sums)


def test_clicks_along_edges_and_the_saved_masks(cli, tiny, tmp_path):
    root, out, scored = trees.voc(tmp_path, count=2)[0], tmp_path / "out", []
    options = "--clicks", 3, "--seed", 7, "--readout", "edges", "--save-masks", "--backend", "torch"
    output = cli("evaluate", "voc", "--root", root, "--model", tiny("dino"), *options, "--out", out)
    segmenter = maviseg.Segmenter(tiny("dino"), edges=True, backend="torch")
    for name, image, truth, _, labels in samples_of(root):
        clicks = draw_clicks(truth, 3, 7, name)
        assert all(truth[y, x] == label for label in labels for x, y in clicks[label])
        assert clicks != draw_clicks(truth, 3, 8, name)
        mask = np.array(labels)[
            segmenter(image, clicks={VOC.classes[k]: v for k, v in clicks.items()}).labels
        ]
        assert np.array_equal(Image.open(out / f"masks/{name}.png"), mask)
        assert Image.open(out / f"masks/{name}.sheet.png").width > 4 * image.width
        scored.append((mask == truth)[truth != 255])
    results = results_in(out)
    assert results["pacc"] == pytest.approx(np.mean(scored)) and results["software"]["backend"] == [
        "torch"
    ]
    assert f"{results['boundary_miou']:.4f} refined" in output


def test_stored_captures_of_another_method(cli, tmp_path):
    root, refined, unrefined = trees.voc(tmp_path, count=2)[0], [], []
    for name, _, truth, _, labels in samples_of(root):
        capture = maviseg.Capture(
            torch.randn(48, 21), torch.randn(48, 9), (6, 8), VOC.classes[::-1]
        )
        capture.save(tmp_path / f"cams/{name}.safetensors")
        scores, scorer = capture.scores.flip(1)[:, labels], scorer_of(truth, (6, 8), 21)
        refined.append(scorer(maviseg.refine(scores, capture.features), labels))
        unrefined.append(scorer(scores, labels))
    command = (
        "evaluate",
        "voc",
        "--root",
        root,
        "--captures",
        tmp_path / "cams",
        "--out",
        tmp_path / "out",
    )
    cli(*command)
    assert_same(results_in(tmp_path / "out"), Totals(refined, 21).summary())
    assert_same(results_in(tmp_path / "out")["unrefined"], Totals(unrefined, 21).summary())

    source = {"kind": "dino", "model": "theirs"}
    maviseg.harvest([replace(capture, source=source)]).save(tmp_path / "bank")
    ablation = *command[:-1], tmp_path / "ablation", "--experiment"
    assert "a --bank" in cli(*ablation, "all", status=1)
    assert "split into layers" in cli(*ablation, "all", "--bank", tmp_path / "bank", "--limit", 1)
    rows = results_in(tmp_path / "ablation")["experiments"]["ablation"]
    assert rows[0]["map"] != rows[3]["map"] and rows[3]["prototypes"]

    maviseg.Capture(capture.scores[:, :1], capture.features, (6, 8), ["sky"]).save(
        tmp_path / f"cams/{name}.safetensors"
    )
    assert "no scores for bicycle, person" in cli(*command, status=1)


def test_the_main_table_over_several_benchmarks(cli, tiny, tmp_path):
    trees.voc(tmp_path, count=1)
    trees.ade20k(tmp_path)
    common = "--root", tmp_path, "--model", tiny("clip")
    output = cli("table", "voc", "ade20k", *common, "--no-harvest", "--out", tmp_path / "runs")
    row = output.split("The main table")[1].split(" refined")[1]
    for name in ("voc", "ade20k"):
        cli("evaluate", name, *common, "--out", tmp_path / name / "alone")
        results = results_in(tmp_path / name / "alone")
        assert results == results_in(tmp_path / "runs" / name)
        assert "{miou:.3f} {pacc:.3f} {map:.3f}".format(**results) in row


def test_short_names_are_the_words_that_the_model_gets(cli, tiny, tmp_path, monkeypatch):
    words, read = [], Model.score
    monkeypatch.setattr(Model, "score", lambda *call: words.extend(call[2].words) or read(*call))
    root = trees.voc(tmp_path, count=1)[0]
    cli(
        "evaluate",
        "voc",
        "--root",
        root,
        "--model",
        tiny("clip"),
        "--short-names",
        "--out",
        tmp_path / "out",
    )
    assert (
        words[-2:] == ["plane", "person"]
        and results_in(tmp_path / "out")["per_class_iou"]["aeroplane"] is not None
    )


def test_siglips_ablation_is_what_users_get(cli, tiny, photo, tmp_path):
    root, _ = trees.voc(tmp_path / "data", count=3)
    lists = next(root.rglob("Segmentation"))
    (lists / "two.txt").write_text("\n".join((lists / "val.txt").read_text().split()[:2]))
    # Random weights score nothing against any truth but one made with them.
    words = [SPACED_NAMES.get(name, name) for name in VOC.classes[1:]]
    own = maviseg.Segmenter(tiny("siglip"), features_model="own", neighbors=3)
    for turn, sample in enumerate(open_dataset(VOC, root, "two").samples):
        photo.rotate(180 * turn).save(sample.image)
        truth = own(sample.image, words).mask()
        truth.save(sample.image.parents[1] / f"SegmentationClass/{sample.name}.png")
    command = "evaluate", "voc", "--root", root, "--list", "two", "--full-vocabulary"
    command += "--neighbors", 4
    model = "--model", tiny("siglip"), "--features-model", "own", "--readout", "bilinear"
    output = cli(*command, *model, "--experiment", "ablation", "--out", tmp_path / "out")
    results = results_in(tmp_path / "out")
    assert (results["images"], results["protocol"]["list"]) == (2, "two")
    assert "rival words" in results["protocol"]["background"] and "mIoU gain (95%" in output

    bank, rows = tmp_path / "out/bank.safetensors", results["experiments"]["ablation"]
    samples = [
        (Image.open(each.image), each.truth(VOC)) for each in open_dataset(VOC, root, "two").samples
    ]
    assert [row["edges"] for row in rows] == [False] * 8 + [True] * 2
    (captures := tmp_path / "captures").mkdir()
    for row in rows:
        options = {"iterations": 30 * row["diffusion"], "edges": row["edges"], "neighbors": 4}
        segmenter = maviseg.Segmenter(
            tiny("siglip"),
            features_model="own",
            bank=bank if row["prototypes"] else None,
            **options,
        )
        counts = [
            {
                "counts": count_pixels(segmenter(image, words).labels[t != 255], t[t != 255], 21),
                "ap": None,
            }
            for image, t in samples
        ]
        assert row["miou"] == pytest.approx(Totals(counts, 21).summary()["miou"], abs=2e-4)
        assert row["miou_gain"]["value"] == pytest.approx(row["miou"] - rows[0]["miou"])
    assert len({row["miou"] for row in rows}) > 3

    for sample, (image, _) in zip(open_dataset(VOC, root, "two").samples, samples, strict=True):
        segmenter.capture(image, words).save(captures / f"{sample.name}.safetensors")
    cli(*command, "--captures", captures, "--readout", "bilinear", "--out", tmp_path / "stored")
    assert results_in(tmp_path / "stored")["miou"] == pytest.approx(rows[1]["miou"])
