"""No command destroys what maviseg didn't write for the same input."""

import json
import shutil

import numpy as np
import pytest
from PIL import Image

import maviseg
from tests.evaluation import trees
from tests.support import launch_two_processes
from tests.tiny_models import altered, fine_tuned

WORDS = "--concepts", "dog, cat"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("foreign", ["x.png", "x.json", "x.overlay.png", "x.safetensors"])
def test_other_peoples_files_survive_unless_told(foreign, segment, photo, tmp_path):
    photo.save(tmp_path / "x.jpg")
    (tmp_path / foreign).write_text('{"shapes": []}')
    before, command = contents(tmp_path), (tmp_path / "x.jpg", *WORDS, "--save-captures")
    for _ in range(2):
        assert "becomes x-2.png" in segment(*command, out=tmp_path)
    assert before.items() <= contents(tmp_path).items() and len(names(tmp_path)) == 6
    segment(*command, "--overwrite", out=tmp_path)
    assert (tmp_path / foreign).read_bytes() != before[tmp_path / foreign]


def test_the_same_name_from_another_folder(segment, photo, tmp_path, monkeypatch):
    for day, words in (("monday", "a, b"), ("tuesday", "c, d"), ("monday", "e, f")):
        (tmp_path / day).mkdir(exist_ok=True)
        monkeypatch.chdir(tmp_path / day)
        photo.save("IMG_1.jpg")
        segment("IMG_1.jpg", "--concepts", words)
    found = {p.stem: json.loads(p.read_text())["labels"] for p in tmp_path.glob("out/*.json")}
    assert found == {"IMG_1": ["e", "f"], "IMG_1-2": ["c", "d"]}


def test_a_mask_that_was_corrected_since_is_kept(segment, photos, tmp_path):
    segment(photos, *WORDS)
    Image.new("P", (90, 67)).save(tmp_path / "out/a.png")
    assert "becomes a-2.png" in segment(photos, *WORDS)


@pytest.mark.parametrize("version", ["marked", "unmarked"])
def test_own_outputs_beside_the_photographs_are_replaced_and_never_read(
    version, segment, photo, tmp_path
):
    photo.save(tmp_path / "x.jpg")
    segment(tmp_path, *WORDS, out=tmp_path)
    if version == "unmarked":
        labels = json.loads((tmp_path / "x.json").read_text())
        (tmp_path / "x.json").write_text(json.dumps(dict(list(labels.items())[:8])))
        for path in tmp_path.glob("*.png"):
            Image.open(path).save(path)
    assert "1 of 1" in segment(tmp_path, *WORDS, out=tmp_path)
    assert names(tmp_path) == ["x.jpg", "x.json", "x.overlay.png", "x.png"]


def test_skip_done_redoes_only_what_changed(segment, photos, photo, tmp_path):
    for name in "bc":
        photo.save(photos / f"{name}.png")
    assert "Classes: 0 dog; 1 cat" in segment(photos, *WORDS, "--skip-done")
    photo.rotate(180).save(photos / "b.png")
    (tmp_path / "out/c.overlay.png").unlink()
    assert "2 of 3" in segment(photos, *WORDS, "--skip-done")
    assert "3 were already done" in segment(photos, *WORDS, "--skip-done")
    assert "3 of 3" in segment(photos, *WORDS, "--skip-done", "--alpha", 0.5)


def test_skip_done_knows_a_model_by_its_weights(cli, photos, tiny, tmp_path):
    def skipped(model):
        options = "--model", model, "--out", tmp_path / "out", "--skip-done"
        return "already done" in cli("segment", photos, *WORDS, *options)

    model = shutil.copytree(tiny("clip"), tmp_path / "model")
    assert not skipped(model)
    assert skipped(altered(model, tmp_path / "copy", lambda _, weight: weight.half()))
    shutil.rmtree(model)
    assert not skipped(altered(tiny("clip"), model, fine_tuned))


@pytest.mark.slow
def test_segment_under_torchrun(segment, photos, photo, tiny, tmp_path):
    for name in ("b.png", "deeper/a.png"):
        photo.rotate(len(name)).save(photos / name)
    segment(photos, *WORDS)
    model = "--model", tiny("clip"), "--resolution", "64x48"
    output = launch_two_processes("segment", photos, *WORDS, *model, "--out", tmp_path / "two")
    assert output.count("Segmented 3 of 3") == 1 and names(tmp_path / "two") == names(
        tmp_path / "out"
    )
    assert np.array_equal(*(Image.open(tmp_path / out / "a-2.png") for out in ("out", "two")))


def test_refine_keeps_other_files_and_checks_the_photographs_shape(
    cli, segment, photos, photo, tmp_path
):
    segment(photos, *WORDS, "--save-captures", "--edges")
    out, before = tmp_path / "out", contents(tmp_path / "out")
    command = (
        "refine",
        out / "a.safetensors",
        "--out",
        out,
        "--edges",
        "--image",
        tmp_path / "b.png",
    )
    photo.rotate(90, expand=True).save(tmp_path / "b.png")
    assert "not the shape" in cli(*command, status=1)
    for picture in (photo.resize((400, 298)), photo):
        picture.save(tmp_path / "b.png")
        cli(*command)
    assert before.items() <= contents(out).items()
    assert (out / "a-2.png").read_bytes() == (out / "a.png").read_bytes()


def test_demo_takes_another_name(cli, photo, tmp_path):
    photo.save(tmp_path / "demo.png")
    for _ in range(2):
        cli("demo", "--out", tmp_path / "demo.png")
    assert (
        names(tmp_path) == ["demo-2.png", "demo.png"]
        and Image.open(tmp_path / "demo.png").size == photo.size
    )


def test_banks_and_their_plot(cli, photos, tiny, tmp_path):
    bank, model = tmp_path / "bank", (*WORDS, "--model", tiny("clip"))
    (tmp_path / "bank.progress").mkdir()
    (tmp_path / "bank.progress/notes.txt").write_text("mine")
    for _ in range(2):
        cli("harvest", photos, *model, "--out", bank)
        cli("merge", bank, bank, "--out", tmp_path / "twice")
        cli("inspect", bank, "--plot", tmp_path / "plot.png")
    other, before = shutil.copytree(photos, tmp_path / "other"), contents(tmp_path)
    for command in (
        ("harvest", other, *model, "--out", bank),
        ("merge", tmp_path / "twice", "--out", bank),
        ("inspect", tmp_path / "twice", "--plot", tmp_path / "plot.png"),
    ):
        assert "--overwrite" in cli(*command, status=1)
    assert contents(tmp_path) == before and names(tmp_path / "bank.progress") == ["notes.txt"]
    cli("merge", tmp_path / "twice", "--out", bank, "--overwrite")
    assert maviseg.PrototypeBank.load(bank).images == 2


@pytest.mark.parametrize(
    "foreign", ["results.json", "per_class.png", "bank.safetensors", "masks/2007_000000.png"]
)
def test_evaluate(foreign, cli, tiny, tmp_path):
    root, _ = trees.voc(tmp_path, count=1)
    trees.save(tmp_path / "out" / foreign, "{}")
    command = (
        "evaluate",
        "voc",
        "--root",
        root,
        "--model",
        tiny("clip"),
        "--harvest",
        "--save-masks",
    )
    assert "--overwrite" in cli(*command, "--out", tmp_path / "out", status=1)
    assert list(contents(tmp_path / "out").values()) == [b"{}"]
