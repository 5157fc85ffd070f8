"""`maviseg harvest` captures each photograph once, whatever happens between attempts."""

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import maviseg
from maviseg.harvesting import tallies
from maviseg.harvesting.by_words import Recipe
from maviseg.io import files
from maviseg.runs.photographs import Photographs


@pytest.fixture
def pool(photo, tmp_path):
    def make(count):
        (tmp_path / "pool").mkdir()
        for number in range(count):
            photo.rotate(number // 2 * 7).save(tmp_path / f"pool/{number:02}.png")  # twins
        return tmp_path / "pool"

    return make


@pytest.fixture
def harvest(cli, tiny, anchors, tmp_path):
    def run(*flags, status=0):
        model = "--model", tiny("dino"), "--anchors", anchors, "--resolution", 48
        cli("harvest", tmp_path / "pool", *model, "--out", tmp_path / "bank", *flags, status=status)
        return maviseg.PrototypeBank.load(tmp_path / "bank")

    return run


def assert_harvest_of(folder, bank, tiny, anchors):
    whole = maviseg.harvest(folder, maviseg.Segmenter(tiny("dino"), anchors=anchors, resolution=48))
    assert bank.images == whole.images and torch.equal(bank.sums, whole.sums)


def test_a_pool_that_fills_several_files(pool, harvest, tiny, anchors):
    folder = pool(2 * tallies._WRITES_A_FILE + 1)
    assert_harvest_of(folder, harvest(), tiny, anchors)


@pytest.mark.parametrize("removed", [False, True], ids=["repaired", "removed"])
def test_an_unreadable_photograph_costs_no_other(removed, pool, harvest, captured, tiny, anchors):
    broken = (folder := pool(6)) / "01.png"
    whole = broken.read_bytes()
    broken.write_bytes(whole[:99])
    assert harvest(status=1).images == 5
    broken.unlink() if removed else broken.write_bytes(whole)
    captured.clear()
    bank = harvest()
    assert len(captured) == (0 if removed else 1) and not list(folder.parent.glob("*.progress"))
    assert_harvest_of(folder, bank, tiny, anchors)


def test_progress_that_was_kept_for_a_repair_gives_way(pool, harvest):
    (pool(2) / "01.png").write_text("")
    harvest(status=1)
    assert harvest("--concepts", "cow, dog", "--overwrite", status=1).concepts == ("cow", "dog")


def test_a_later_releases_progress_does_not_give_way(pool, harvest, tmp_path):
    (pool(2) / "01.png").write_text("")
    harvest(status=1)
    (record := tmp_path / "bank.progress/settings.json").write_text(
        later := '{"version": 99, "settings": {}}'
    )
    harvest(status=1)
    assert record.read_text() == later


def test_progress_of_version_2_resumes(pool, harvest, captured, tiny, anchors, tmp_path):
    whole = (broken := (folder := pool(6)) / "01.png").read_bytes()
    broken.write_text("")
    harvest(status=1)
    (path,) = tmp_path.glob("bank.progress/*.safetensors")
    stored = load_file(path)
    places, stamps = stored.pop("places"), stored.pop("stamps")
    digests = torch.zeros(6, dtype=torch.int64).index_put((places,), stamps)
    files.save_tensors(path, "harvest", 2, stored | {"done": digests != 0, "digests": digests})
    broken.write_bytes(whole)
    captured.clear()
    bank = harvest()
    assert len(captured) == 1
    assert_harvest_of(folder, bank, tiny, anchors)


def test_a_large_pools_progress_grows_only_with_what_is_done(tmp_path, monkeypatch):
    written, save = [], files.save_tensors
    monkeypatch.setattr(files, "save_tensors", lambda *a: written.append(a[3]) or save(*a))
    kept, one = tallies.TallyFiles(tmp_path / "a", 10**6), tallies.Tally(*np.ones((3, 1), np.int64))
    for place in range(2100):
        kept.keep(place, "f0", one)
    assert len(written) == 2100 // 32 and max(len(each["places"]) for each in written) == 1024
    # They are all one photograph, of which the pool now has fewer.
    found = list(tallies.earlier_tallies(tmp_path, ["f0"] * 2000, [Recipe()], False))
    assert [(each.images[0], len(places)) for each, places in found] == [(1024, 1024), (32, 32)]
    assert len({place for _, places in found for place in places}) == 1056


def test_a_first_attempt_reads_each_photograph_once(pool, harvest, monkeypatch):
    pool(3)
    monkeypatch.setattr(Photographs, "stamp", lambda *_: pytest.fail("read twice"))
    assert harvest().images == 3
