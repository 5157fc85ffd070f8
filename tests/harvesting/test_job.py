"""`maviseg harvest` captures each photograph once, whatever happens between attempts."""

import pytest
import torch

import maviseg
from maviseg.harvesting import tallies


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
