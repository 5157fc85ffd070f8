"""No command destroys what maviseg didn't write for the same input."""

import errno
import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, PngImagePlugin

import maviseg
from maviseg.io import ownership
from maviseg.models.model import Model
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
    (tmp_path / "x-2.json").unlink()  # or the photograph would keep that name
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


def correct_by_hand(path):
    """As an editor that keeps a picture's metadata would."""
    mask, text = Image.open(path), PngImagePlugin.PngInfo()
    text.add_text("Software", mask.info["Software"])
    mask.transpose(Image.Transpose.ROTATE_180).point(lambda v: v ^ 1).save(path, pnginfo=text)
    return path.read_bytes()


@pytest.fixture
def meanwhile(monkeypatch):
    """Does something once, in the middle of the next command's first capture."""
    waiting, read = [], Model.score

    def interrupted(*arguments):
        if waiting:
            waiting.pop()()
        return read(*arguments)

    monkeypatch.setattr(Model, "score", interrupted)
    return waiting.append


def test_two_commands_at_once_keep_both_masks(segment, photos, photo, meanwhile, tmp_path):
    photo.save(photos / "deeper/a.png")
    meanwhile(lambda: segment(photos / "deeper/a.png", "--concepts", "hen, ox"))
    assert "becomes a-2.png" in segment(photos / "a.png", *WORDS)
    found = {p.stem: json.loads(p.read_text())["labels"] for p in tmp_path.glob("out/*.json")}
    assert found == {"a": ["hen", "ox"], "a-2": ["dog", "cat"]}


@pytest.mark.parametrize("folders_lock", [True, False])
def test_the_rule_is_applied_under_the_lock(folders_lock, tmp_path, monkeypatch):
    def files_only(path, *arguments, real=os.open, **options):  # as on Windows
        return real(path / "absent" if path == tmp_path else path, *arguments, **options)

    if not folders_lock:
        monkeypatch.setattr(os, "open", files_only)
    path = tmp_path / "demo.png"
    with ThreadPoolExecutor() as pool:
        with ownership.locked(tmp_path):
            writing = pool.submit(ownership.Owner().write, path, b"ours", {"kind": "demo"})
            assert not wait([writing], timeout=0.3).done
            path.write_bytes(b"theirs")
        assert "--overwrite" in str(writing.exception())
    assert path.read_bytes() == b"theirs" and not list(tmp_path.glob(".*.partial"))


def test_a_mask_that_is_corrected_during_a_rerun_is_kept(segment, photos, meanwhile, tmp_path):
    segment(photos, *WORDS)
    mask, corrected = tmp_path / "out/a.png", []
    meanwhile(lambda: corrected.append(correct_by_hand(mask)))
    assert "Kept 1" in segment(photos, *WORDS)
    assert [mask.read_bytes()] == corrected and len(names(tmp_path / "out")) == 3


@pytest.mark.parametrize("edit", [correct_by_hand, Path.read_bytes], ids=["corrected", "as it was"])
def test_a_mask_that_is_restored_after_overwrite_is_kept(edit, segment, photos, tmp_path):
    segment(photos, *WORDS)
    backup = edit(mask := tmp_path / "out/a.png")
    segment(photos, "--concepts", "hen, ox, ant", "--overwrite")
    mask.write_bytes(backup)
    assert "Kept 1" in segment(photos, *WORDS) and mask.read_bytes() == backup


def test_labels_that_were_edited_are_kept(segment, photos, tmp_path):
    segment(photos, *WORDS)
    labels = tmp_path / "out/a.json"
    labels.write_text(labels.read_text().replace("dog", "Rex"))
    assert "Kept 1" in segment(photos, *WORDS) and "Rex" in labels.read_text()


@pytest.mark.parametrize("renames", range(4))
def test_a_rerun_that_is_stopped_leaves_its_own_files(renames, segment, photos, tmp_path):
    segment(photos, *WORDS)
    command, rename = (photos, "--concepts", "hen, ox, ant", "--skip-done"), Path.replace
    allowed = [rename] * renames
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "replace", lambda *paths: allowed.pop()(*paths))
        assert "IndexError" in segment(*command, status=1)
    assert "1 of 1" in segment(*command)
    assert names(tmp_path / "out") == ["a.json", "a.overlay.png", "a.png"]


def test_a_rerun_renews_the_capture_beside_its_mask(segment, photos, tmp_path):
    segment(photos, *WORDS, "--save-captures")
    segment(photos, "--concepts", "hen, ox")
    capture = maviseg.Capture.load(path := tmp_path / "out/a.safetensors")
    assert capture.concepts == ("hen", "ox")
    replace(capture, concepts=("my", "own"), classes=None).save(path)
    assert "is older" in segment(photos, *WORDS)
    assert maviseg.Capture.load(path).concepts == ("my", "own")


def test_a_full_disk_is_reported_with_the_path(segment, photos, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    segment(photos, *WORDS)
    before = contents(tmp_path)
    monkeypatch.setattr(os, "fsync", full)
    output = segment(photos, "--concepts", "hen, ox", status=1)
    assert f"No space left on device: '{tmp_path}/out/a.png'" in output
    assert contents(tmp_path) == before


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


def test_skip_done_heeds_clicks_and_edges(segment, photos):
    def skipped(*flags):
        return "already" in segment(photos, "--click", "a:5,5", "--skip-done", *flags, kind="dino")

    here, there = ("--click", "b:80,60"), ("--click", "b:40,60")
    runs = here, here, there, (*there, "--no-edges"), (*there, "--no-edges")
    assert [skipped(*flags) for flags in runs] == [False, True, False, False, True]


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


def test_harvest_keeps_a_bank_of_other_settings(cli, photos, tiny, anchors, meanwhile, tmp_path):
    bank = tmp_path / "bank"
    command = "harvest", photos, "--model", tiny("dino"), "--anchors", anchors, "--out", bank
    cli(*command, *WORDS)
    before = contents(tmp_path)
    for cause, *flags in (
        ("concepts", "--concepts", "dog, cow"),
        ("concepts", *WORDS, "--leave-out", "cat"),
        ("layers", *WORDS, "--layers", 0),
        ("fraction", *WORDS, "--fraction", 0.5),
        ("pool size", *WORDS, "--pool-size", 1),
    ):
        assert f"({cause} was" in cli(*command, *flags, status=1)
    assert contents(tmp_path) == before
    meanwhile(lambda: bank.write_text("theirs"))
    assert "--overwrite" in cli(*command, *WORDS, status=1) and bank.read_text() == "theirs"


def test_an_evaluations_pictures_go_with_its_results(cli, tiny, anchors, tmp_path):
    root, out = trees.voc(tmp_path, count=2)[0], tmp_path / "out"
    command = "evaluate", "voc", "--root", root, "--model", tiny("dino"), "--clicks", 1
    cli(*command, "--out", out, "--save-masks", "--experiment", "convergence")
    corrected = correct_by_hand(mask := out / "masks/2007_000001.png")
    shutil.rmtree(out / "progress")
    command = *command, "--seed", 5, "--out"
    assert "2007_000001.png is not from this run" in cli(*command, out)
    assert names(out) == ["masks", "per_class.png", "progress", "results.json"]
    assert contents(out / "masks") == {mask: corrected}
    assert "--overwrite" in cli(*command, out, "--save-masks", status=1)
    cli(*command, out, "--save-masks", "--overwrite")
    renewed = contents(out / "masks")
    cli(*command, out, "--limit", 1)
    assert contents(out / "masks") == renewed and len(renewed) == 4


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
