"""`segment --harvest`, and what `segment` says of a folder."""

import errno
import json
import shutil

import numpy as np
import pytest
import torch
from PIL import Image

import maviseg
from maviseg.cli.demo import ASSETS
from maviseg.harvesting.job import choose_pool
from maviseg.runs.kept_captures import KeptCaptures
from maviseg.runs.mask_folder import MaskFolder
from tests.support import launch_two_processes

WORDS = ["zebra", "red kite"]
OWN = "--features-model", "own"
LOCAL = "--neighbors", 4  # sixty would join all of a tiny model's tokens, and leave one class


def fill(folder, count):
    folder.mkdir(exist_ok=True)
    whole = Image.open(ASSETS / "demo.jpg")
    for n in range(count):
        whole.crop((15 * n, 9 * n, 15 * n + 200, 9 * n + 300)).resize((48, 40)).save(
            folder / f"{n}.png"
        )
    return sorted(folder.iterdir())


@pytest.fixture
def paths(tmp_path):
    return fill(tmp_path / "in", 9)


@pytest.fixture
def harvest(segment, tmp_path):
    def run(*arguments, words=WORDS, **options):
        command = tmp_path / "in", "--concepts", ",".join(words), "--harvest", *arguments
        return segment(*command, *LOCAL, *OWN, **{"kind": "siglip"} | options)

    return run


def contents(out):
    """Of every file but the labels, which name their input by a relative path."""
    found = {path.name: path.read_bytes() for path in out.rglob("*") if path.suffix != ".json"}
    return found | {
        "bank.safetensors": maviseg.PrototypeBank.load(out / "bank.safetensors").sums.tolist()
    }


@pytest.mark.parametrize("kind", ["siglip", "clip"])
def test_it_is_a_harvest_and_then_a_run_with_that_bank(
    kind, paths, harvest, captured, tiny, tmp_path
):
    assert "from 9 photographs" in harvest(kind=kind) and len(captured) == 9
    out, segmenter = (
        tmp_path / "out",
        maviseg.Segmenter(tiny(kind), features_model="own", resolution=(64, 48), neighbors=4),
    )
    bank = maviseg.PrototypeBank.load(out / "bank.safetensors")
    assert torch.equal(bank.sums, maviseg.harvest(paths, segmenter, WORDS).sums)
    without = [segmenter(path, WORDS).labels for path in paths]
    segmenter.bank = bank
    masks = [np.array(Image.open(out / path.name)) for path in paths]
    assert np.array_equal(masks, [segmenter(path, WORDS).labels for path in paths])
    assert not np.array_equal(masks, without) and len(list(out.rglob("*"))) == 3 * 9 + 1


@pytest.mark.parametrize(("owner", "step"), [(maviseg.Capture, "save"), (MaskFolder, "write")])
def test_an_interrupted_run_resumes(owner, step, paths, harvest, captured, tmp_path, monkeypatch):
    harvest(out=tmp_path / "whole")
    calls, original = [], getattr(owner, step)

    def fails_after_four(*arguments, **options):
        result = original(*arguments, **options)
        calls.append(1)
        if len(calls) == 4:
            raise OSError(errno.ENOSPC, "The disk is full")
        return result

    with monkeypatch.context() as patch:
        patch.setattr(owner, step, fails_after_four)
        harvest(status=1)
    kept = tmp_path / "out/.maviseg-harvest"
    (kept / f".{'0' * 32}.partial").touch()
    next(kept.glob("*.safetensors")).write_bytes(b"damaged")
    assert ("4 were already done" in harvest()) == (step == "write")
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")
    assert len(captured) == 9 + 9 + 1


def test_captures_of_other_words_or_pixels_are_not_used(paths, harvest, tmp_path, monkeypatch):
    for words in (["okapi"], WORDS):
        with monkeypatch.context() as patch:
            patch.setattr(KeptCaptures, "remove", lambda _: None)
            harvest(words=words)
    Image.open(paths[0]).rotate(180).save(paths[0])
    harvest()
    harvest(out=tmp_path / "fresh")
    assert contents(tmp_path / "out") == contents(tmp_path / "fresh")


def test_a_large_folder_keeps_only_a_samples_captures(harvest, captured, tmp_path, monkeypatch):
    monkeypatch.setattr("maviseg.cli.segment.POOL_SIZE", 8)
    paths, saved, save = fill(tmp_path / "in", 11), [], maviseg.Capture.save
    monkeypatch.setattr(maviseg.Capture, "save", lambda *a: saved.append(1) or save(*a))
    assert "Segmented 11 of 11" in harvest("--save-captures")
    assert (len(saved), len(captured)) == (8, 11)
    pool = (tmp_path / f"out/{path.stem}.safetensors" for path in choose_pool(paths, 8))
    expected = maviseg.harvest(map(maviseg.Capture.load, pool))
    assert torch.equal(
        maviseg.PrototypeBank.load(tmp_path / "out/bank.safetensors").sums, expected.sums
    )


def test_too_few_photographs_go_on_without(paths, harvest, segment, tmp_path):
    for path in paths[:2]:
        path.write_text("not a picture")
    output = harvest(status=1)
    assert "Too few photographs to harvest from: 7" in output and output.count("cannot read") == 2
    paths[0].unlink(), paths[1].unlink()
    assert "Too few" in harvest(out=tmp_path / "again")
    segment(
        *paths[2:],
        *LOCAL,
        "--concepts",
        ",".join(WORDS),
        *OWN,
        kind="siglip",
        out=tmp_path / "plain",
    )
    for out in ("out", "again"):
        assert len(list((tmp_path / out).rglob("*"))) == 3 * 7
        for path in paths[2:]:
            masks = (np.array(Image.open(tmp_path / each / path.name)) for each in (out, "plain"))
            assert np.array_equal(*masks)


def test_the_bank_replaces_only_its_own(paths, harvest, cli, tiny, tmp_path):
    shutil.move(paths[0], tmp_path / "in/Bank.png")
    assert "becomes Bank-2.png" in harvest("--save-captures")
    harvest(words=["okapi"])
    bank = tmp_path / "out/bank.safetensors"
    assert "okapi" in maviseg.PrototypeBank.load(bank).concepts
    assert "drop --bank" in harvest("--bank", bank, status=1)
    command = "harvest", tmp_path / "in", "--model", tiny("siglip"), *OWN, "--concepts", "okapi"
    cli(*command, "--out", bank, "--overwrite")
    assert "effective rank" in cli("inspect", bank).lower()
    before = bank.read_bytes()
    assert "pass --overwrite" in harvest(status=1) and bank.read_bytes() == before


def test_twenty_photographs_are_told_of_it_once(segment, harvest, tmp_path):
    paths = fill(tmp_path / "in", 20)
    assert "--harvest" not in segment(*paths[1:], "--concepts", "a, b")
    assert segment(*paths, "--concepts", "a, b").count("--harvest") == 1
    assert "--harvest" not in harvest(kind="clip")


def test_it_says_which_words_it_did_not_find(paths, segment, tmp_path):
    words = list("abcdefghijklmnop")
    for photos, phrase in ((paths[:1], "Not found"), (paths[:2], "Not found in any photograph")):
        output = segment(*photos, "--concepts", ",".join(words), "--skip-done")
        labels = [json.loads((tmp_path / f"out/{path.stem}.json").read_text()) for path in photos]
        counts = np.count_nonzero([each["pixels"] for each in labels], axis=0)
        absent = [word for word, count in zip(words, counts, strict=True) if not count]
        assert f"{phrase}: {'; '.join(absent)}\n" in output and 0 < len(absent) < len(words)
    assert f"{words[counts.argmax()]} in {counts.max()}" in output


def test_a_stored_capture_gives_the_same_mask(paths, segment, cli, tmp_path):
    masks = set()
    for flags in ([], ["--no-edges"]):
        query = "--concepts", "a, b, c, d", "--no-background", "--save-captures", *LOCAL
        segment(paths[0], *query, *flags, *OWN, kind="siglip")
        capture = tmp_path / "out/0.safetensors"
        cli("refine", capture, "--image", paths[0], *LOCAL, *flags, "--out", tmp_path / "refined")
        mask = (tmp_path / "out/0.png").read_bytes()
        assert (tmp_path / "refined/0.png").read_bytes() == mask
        masks.add(mask)
    assert len(masks) == 2


@pytest.mark.slow
def test_two_processes_give_the_same_files(paths, harvest, tiny, tmp_path):
    harvest()
    command = "segment", tmp_path / "in", "--concepts", ",".join(WORDS), "--harvest"
    model = "--model", tiny("siglip"), *OWN, "--resolution", "64x48", *LOCAL
    assert "from 9 photographs" in launch_two_processes(*command, *model, "--out", tmp_path / "two")
    one, two = (contents(tmp_path / each) for each in ("out", "two"))
    np.testing.assert_allclose(two.pop("bank.safetensors"), one.pop("bank.safetensors"), atol=2**20)
    assert one == two
