"""No one photograph stops a folder."""

import errno
import json
from pathlib import Path

import pytest

from maviseg.models.model import Model
from maviseg.runs import progress

WORDS = "--concepts", "dog, cat"


def masks_by_photograph(folder):
    records = {path: json.loads(path.read_text("utf-8")) for path in folder.glob("*.json")}
    return {Path(each["input"]).stem: path.stem for path, each in records.items()}


@pytest.mark.parametrize("flags", [[], ["--cutout", "--save-captures"]])
def test_long_names_are_shortened_apart_and_found_again(flags, segment, photos, photo, tmp_path):
    stems = ["m" * 243, "m" * 246, "m" * 245 + "n", "犬" * 83, "z"]
    for stem in stems:
        photo.save(photos / f"{stem}.png")
    assert "is too long for" in segment(photos, *WORDS, *flags)
    made = masks_by_photograph(out := tmp_path / "out")
    assert made.keys() == {"a", *stems} and made["z"] == "z"
    assert (made["m" * 243] == "m" * 243) == (not flags)
    assert made["犬" * 83].startswith("犬" * 61 + "-")
    assert all((out / f"{stem}.overlay.png").is_file() for stem in made.values())
    before = set(out.iterdir())
    assert "6 were already done" in segment(photos, *WORDS, *flags, "--skip-done")
    segment(photos, *WORDS, *flags)
    assert set(out.iterdir()) == before


@pytest.fixture
def three(photos, photo):
    photo.resize((40, 40)).save(photos / "b.png"), photo.save(photos / "c.png")
    return photos


@pytest.fixture
def model_fails_on_b(monkeypatch):
    read = Model.encode

    def failing(model, image, *rest):
        return read(model, image, *rest) if image.width > 40 else [][0]

    monkeypatch.setattr(Model, "encode", failing)


def test_a_failure_in_the_model(three, model_fails_on_b, segment, cli, tiny, tmp_path):
    assert "b.png: IndexError" in segment(three, *WORDS, status=1)
    assert masks_by_photograph(tmp_path / "out").keys() == {"a", "c"}
    options = *WORDS, "--model", tiny("clip"), "--out", tmp_path / "bank"
    assert "b.png: IndexError" in cli("harvest", three, *options, status=1)


@pytest.mark.parametrize(
    ("number", "done"), [(errno.EINVAL, "ac"), (errno.EACCES, "ac"), (errno.ENOSPC, "a")]
)
def test_a_failed_write_stops_the_run_only_if_all_would_fail(
    number, done, three, segment, tmp_path, monkeypatch
):
    def refusing(partial, target, replace=Path.replace):
        if target.name.startswith("b."):
            raise OSError(number, "The disk says no")
        return replace(partial, target)

    monkeypatch.setattr(Path, "replace", refusing)
    assert "The disk says no" in segment(three, *WORDS, status=1)
    assert masks_by_photograph(tmp_path / "out").keys() == set(done)
    assert not list(tmp_path.glob("out/.*"))


@pytest.mark.parametrize(
    "mistake", [("clip", "--alpha", 2), ("clip", "--backend", "fast"), ("dino",)]
)
def test_a_wrong_setting_is_said_once(mistake, three, segment, captured):
    said = segment(three, *WORDS, *mistake[1:], kind=mistake[0], status=1)
    assert said.count("error:") == 1 and not captured


def test_a_progress_folder_loses_only_our_own_files(tmp_path):
    ours = [".maviseg-a_1.partial", f".{'0' * 32}.partial", "settings.json"]
    for name in (*ours, ".thesis.partial"):
        (tmp_path / name).touch()
    progress.remove_progress(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [".thesis.partial"]
