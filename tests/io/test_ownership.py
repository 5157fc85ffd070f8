"""Which files a command may replace or remove."""

import os
import time
import unicodedata
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
from PIL import Image

from maviseg.io import files, ownership, provenance
from maviseg.io.ownership import Owner

PLOT = {"kind": "plot", "inputs": "voc", "size": (2, 3)}
RED, BLUE = Image.new("RGB", (4, 3), "red"), Image.new("RGB", (4, 3), "blue")


@pytest.fixture
def plot(tmp_path):
    path = tmp_path / "plot.png"
    assert Owner().write_picture(path, RED, PLOT) == files.digest_of(path)
    return path


def test_a_file_gives_way_only_to_its_own_purpose(plot):
    Owner().write_picture(plot, BLUE, PLOT)
    with pytest.raises(ValueError, match=r"inputs changed; size was .*\); ch"):
        Owner().write_picture(plot, RED, PLOT | {"inputs": "ade", "size": (1, 1)})
    with pytest.raises(ValueError, match=r"plot\.png exists"):
        Owner().write_picture(plot, RED, PLOT | {"kind": "demo"})
    assert Image.open(plot).getpixel((0, 0)) == (0, 0, 255)
    assert list(plot.parent.iterdir()) == [plot]
    assert Owner().objection(plot, {"kind": "plot", "unstated": 1}) is None
    assert Owner.of([], overwrite=True).objection(plot, {"kind": "demo"}) is None


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("link", [None, os.link, os.symlink])
def test_an_input_is_never_replaced_or_removed(overwrite, link, plot):
    given, before = plot.with_name("input.png") if link else plot, plot.read_bytes()
    if link:
        link(plot, given)
    owner = Owner.of([None, given, plot.with_name("absent")], overwrite)
    with pytest.raises(ValueError, match="is an input"):
        owner.write_picture(plot, BLUE, PLOT)
    owner.discard(plot, PLOT)
    assert plot.read_bytes() == before and not owner.is_input(plot.with_name("absent"))


def test_folders_and_dangling_links_are_in_the_way(tmp_path, plot):
    assert "is a folder" in Owner(overwrite=True).objection(tmp_path, PLOT)
    (tmp_path / "link").symlink_to("nowhere")
    assert "not this command's" in Owner().objection(tmp_path / "link", PLOT)
    ownership.require_folder(tmp_path), ownership.require_folder(tmp_path / "new")
    with pytest.raises(ValueError, match="is a file"):
        ownership.require_folder(plot)


def test_only_a_file_that_says_it_is_ours_is_discarded(plot, tmp_path):
    RED.save(theirs := tmp_path / "theirs.png")
    (unsealed := tmp_path / "unsealed.png").write_bytes(provenance.png_bytes(RED, "plot"))
    lenient = Owner(overwrite=True, owns_unsealed=True)
    for path in (theirs, unsealed, tmp_path / "absent/plot.png"):
        lenient.discard(path, PLOT)
    lenient.discard(plot, PLOT | {"kind": "mask"})
    Owner().discard(plot, PLOT | {"inputs": "ade"})
    assert sorted(tmp_path.iterdir()) == [plot, theirs, unsealed]
    Owner().discard(plot, PLOT)
    assert not plot.exists()


def test_an_unsealed_file_is_replaced_only_on_other_evidence(plot, tmp_path):
    (unsealed := tmp_path / "unsealed.png").write_bytes(provenance.png_bytes(RED, "plot"))
    assert Owner().objection(unsealed, PLOT)
    assert not Owner(owns_unsealed=True).objection(unsealed, PLOT)
    assert Owner(owns_unsealed=True).objection(plot, PLOT | {"inputs": "ade"})


def mount_with(monkeypatch, inode_of, spelling=lambda name: name):
    """A disk with these inode numbers, on which a name stands for that spelling of itself."""
    stat = os.stat

    def stored(path):
        return Path(path).with_name(spelling(Path(path).name))

    def stat_there(path, **options):
        status = stat(stored(path), **options)
        known = {name: getattr(status, name) for name in dir(status) if name.startswith("st_")}
        return SimpleNamespace(**known | {"st_ino": inode_of(path)})

    monkeypatch.setattr(os, "stat", stat_there)
    monkeypatch.setattr(os, "lstat", lambda path: stat_there(path, follow_symlinks=False))


@pytest.mark.parametrize("inode_of", [lambda _: 0, lambda _: 1, lambda path: hash(str(path))])
def test_an_input_is_known_whatever_the_inodes_and_the_case(inode_of, tmp_path, monkeypatch):
    given, other = tmp_path / "café.png", tmp_path / "mask.png"
    for path in given, other:
        path.write_bytes(path.name[:3].encode())
        os.utime(path, (0, 0))
    with monkeypatch.context() as patch:
        mount_with(patch, inode_of, lambda name: unicodedata.normalize("NFC", name).lower())
        owner = Owner.of([given], overwrite=True)
        found = [owner.objection(tmp_path / n, PLOT) for n in (given, "CAFE\u0301.PNG", other)]
    assert "is an input" in found[0] and "is an input" in found[1] and found[2] is None


def test_names_that_differ_in_case_are_two_files_where_the_disk_says_so(plot):
    if (other := plot.with_name("PLOT.png")).exists():
        pytest.skip("this disk ignores case")
    BLUE.save(other)
    assert not Owner.of([plot], overwrite=True).is_input(other)


def test_waiting_for_a_lock_says_so_after_a_moment(tmp_path, monkeypatch, recwarn):
    monkeypatch.setattr(ownership, "_SILENT_SECONDS", 0.3)
    with ThreadPoolExecutor() as pool:
        with ownership.locked(tmp_path):
            time.sleep(0.5)
            assert not recwarn
            writing = pool.submit(Owner().write, tmp_path / "a", b"ours", PLOT)
            deadline = time.monotonic() + 20
            while not recwarn and time.monotonic() < deadline:
                time.sleep(0.02)
            assert not writing.done()
        writing.result()
    assert str(recwarn.pop().message).endswith(f"holds the lock on {tmp_path}")
