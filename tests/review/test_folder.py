"""Opening and saving masks, whatever else happens to the folder."""

import errno
import itertools
import json
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pycocotools.coco import COCO

from maviseg.review.export import export_folder
from maviseg.review.folder import ConflictError, Folder
from maviseg.review.picture import Picture
from maviseg.review.search import Search, listed
from maviseg.review.settings import read_search, write_search
from maviseg.review.sheet import Edit
from tests.review.discs import NAMES, RIGHT, Tab, contents, labels_of, write_folder

DELETE = [Edit(kind="delete", object=0)]
LESS = None, "dog", "cat"


@pytest.fixture
def places(tmp_path):
    return write_folder(
        tmp_path, {"a.png": RIGHT, "deep/b.png": (None, None, "cat"), "c.png": None}
    )


def stored(masks, stem="a"):
    return np.array(Image.open(masks / f"{stem}.png"))


def test_opening_writes_nothing_and_the_fuller_mask_is_the_more_doubtful(places):
    before, folder = contents(places[1]), Folder(*places)
    assert np.array_equal(Tab(folder).labels, labels_of(0)) and len(Tab(folder).sheet.things()) == 3
    rows = {str(row.name): row for row in folder.rows.values()}
    assert rows["a.png"].doubt > rows["deep/b.png"].doubt > 0 and rows["c.png"].doubt is None
    assert rows["deep/b.png"].found == ("background", "cat") and contents(places[1]) == before


def test_a_change_outlasts_the_server_and_a_rerun(places, segment):
    (tab := Tab(Folder(*places))).save(edits=DELETE)
    assert Tab(Folder(*places)).sheet == tab.sheet
    assert np.array_equal(stored(places[1]), labels_of(0, LESS))
    assert len(json.loads((places[1] / "a.objects.json").read_text())["objects"]) == 2
    (other := Tab(tab.folder, "b.png")).save(done=True)
    before = contents(places[1])
    assert "Kept 2" in segment(places[0], "--concepts", "x, y", out=places[1])
    assert before.items() <= contents(places[1]).items()
    assert "Kept 1" in segment(places[0], "--concepts", "x, y", "--overwrite", out=places[1])
    assert Tab(Folder(*places), "b.png").sheet == other.sheet
    assert not (places[1] / "a.review.json").exists()


def test_two_tabs_cannot_overwrite_each_other(places):
    first, second = Tab(Folder(*places)), Tab(Folder(*places))
    first.save(edits=DELETE)
    with pytest.raises(ConflictError, match="another tab"):
        second.save(done=True)
    assert Tab(second.folder).sheet == first.sheet
    second.save(edits=DELETE)  # as when an answer was lost, and the same is sent again


def test_a_persons_change_beats_a_models_either_way(places):
    tab, folder = Tab(Folder(*places)), Folder(*places)
    assert folder.offer(tab.key, tab.picture, tab.picture.blank(True), "search", None)
    tab.save(edits=DELETE)
    assert not folder.offer(tab.key, tab.picture, tab.picture.blank(True), "search", None)
    assert np.array_equal(stored(places[1]), labels_of(0, LESS))


def test_a_done_mask_is_locked_until_it_is_reopened(places):
    (tab := Tab(Folder(*places))).save(done=True)
    for done in True, False:
        with pytest.raises(ConflictError, match="locked"):
            tab.save(edits=DELETE, done=done)
    tab.save(done=False)
    tab.save(edits=DELETE)
    assert not tab.folder.rows[tab.key].done


@pytest.mark.parametrize("name", ["a.png", "a.mask.png"])
def test_a_mask_that_was_painted_elsewhere_is_taken_up(places, name):
    (tab := Tab(Folder(*places))).save(edits=DELETE)
    (painted := Image.open(places[1] / "a.png")).paste(2, (0, 180, 9, 189))
    painted.save(places[1] / name)
    tab.folder = Folder(*places)
    with pytest.raises(ConflictError):
        tab.save(done=True)
    (tab := Tab(tab.folder)).save(done=True)
    assert np.array_equal(Tab(Folder(*places)).labels, painted)
    assert np.array_equal(Image.open(places[1] / name), painted)


def test_other_peoples_files_are_never_replaced(places):
    (places[1] / "c.png").write_text("theirs")
    (places[1] / "a.overlay.png").write_text("with notes")
    with pytest.warns(UserWarning, match="becomes c-2.png"):
        Tab(folder := Folder(*places), "c.png").save(done=True)
    with pytest.raises(ValueError, match=r"a\.overlay\.png has been changed"):
        Tab(folder).save(done=True)
    assert (places[1] / "c.png").read_text() == "theirs"
    assert Tab(Folder(*places), "c.png").sheet.done


def test_a_replaced_photograph_gets_no_old_mask(places):
    (tab := Tab(folder := Folder(*places))).save(edits=DELETE)
    for name in "a.png", "deep/b.png":
        shutil.copy(places[0] / "c.png", places[0] / name)
    with pytest.raises(ValueError, match="used to be"):
        Tab(folder)
    other = Tab(folder, "b.png")
    assert not other.sheet.things()
    assert folder.version_of(other.key) and folder.rows[other.key].stamp is None
    with pytest.raises(ValueError, match="another picture"):
        folder.save(tab.key, Picture.read(folder.path_of(tab.key)), tab.sheet, NAMES, tab.version)


class Killed(BaseException):
    pass


def fail_at(monkeypatch, owner, name, turn, error):
    original, calls = getattr(owner, name), itertools.count()

    def failing(*arguments):
        if next(calls) == turn:
            raise error
        return original(*arguments)

    monkeypatch.setattr(owner, name, failing)


@pytest.mark.parametrize("turn", range(6))
@pytest.mark.parametrize("earlier", [False, True])
def test_a_kill_at_any_moment_leaves_the_old_mask_or_the_new(
    places, turn, earlier, monkeypatch, cli
):
    tab = Tab(Folder(*places))
    if earlier:
        tab.save(edits=[Edit(kind="class", object=1, name="cat")])
    old = tab.labels
    with monkeypatch.context() as patch, pytest.raises(Killed):
        fail_at(patch, Path, "replace", turn, Killed())
        tab.save(edits=DELETE)
    tab = Tab(Folder(*places))
    assert np.array_equal(tab.labels, old if turn < 2 else labels_of(0, LESS))
    assert np.array_equal(stored(places[1]), tab.labels)
    cli("export", places[1], "--format", "coco", "--out", places[1].with_name("coco.json"))
    tab.save(done=True)


@pytest.mark.parametrize("turn", range(6))
def test_a_full_disk_changes_nothing(places, turn, monkeypatch):
    (tab := Tab(Folder(*places))).save(edits=DELETE)
    before = contents(places[1])
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        fail_at(patch, os, "fsync", turn, OSError(errno.ENOSPC, "No space"))
        tab.save(edits=[])
    assert contents(places[1]) == before and len(list(places[1].iterdir())) == len(before)
    tab.save(edits=[])


def test_no_link_leads_out_of_the_folders(places, tmp_path):
    photos, masks = places
    elsewhere = write_folder(tmp_path / "elsewhere", {"secret.png": RIGHT})
    before = [contents(each) for each in elsewhere]
    (photos / "folder").symlink_to(elsewhere[0])
    (photos / "link.png").symlink_to(elsewhere[0] / "secret.png")
    (masks / "c.png").symlink_to(elsewhere[1] / "secret.png")
    (masks / "c.json").symlink_to(elsewhere[1] / "absent.json")
    os.mkfifo(photos / "pipe.png")
    with pytest.warns(UserWarning, match="left out|becomes c-2") as said:
        Tab(folder := Folder(*places), "c.png").save(done=True)
    assert len(folder.rows) == 3 and all(n in str(said[0].message) for n in ("link.png", "pipe"))
    first, second = Tab(folder), Tab(folder, "b.png")
    for path, target in (photos / "a.png", elsewhere[0]), (masks / "b.png", elsewhere[1]):
        path.unlink()
        path.symlink_to(target / "secret.png")
    for tab in first, second:
        for attempt in tab.save, lambda tab=tab: folder.record_of(tab.key):
            with pytest.raises(ValueError, match="no plain file"):
                attempt()
    assert [contents(each) for each in elsewhere] == before


@pytest.mark.filterwarnings("ignore:the name")
def test_odd_names_each_keep_a_mask_of_their_own(tmp_path):
    names = [
        "a.png",
        "a.review.png",
        "a.objects.png",
        "-<b>%2e#?.png",
        "x" * 245 + ".png",
        "é\n.png",
    ]
    places = write_folder(tmp_path, dict.fromkeys([*names, os.fsdecode(b"\xff.png")]))
    folder = Folder(*places)
    for row in list(folder.rows.values()):
        Tab(folder, row.name.name).save(done=True)
    assert [bool(row.done) for row in Folder(*places).rows.values()] == [True] * 7


def test_masks_may_lie_among_the_photographs_unless_one_would_replace_it(places):
    with pytest.raises(ValueError, match=r"is an input.*another --masks"):
        Folder(places[0], places[0])
    for name in "ac":
        (places[0] / f"{name}.png").rename(places[0] / f"{name}.jpg")
    Tab(Folder(places[0], places[0]), "a.jpg").save(done=True)
    rows = Folder(places[0], places[0]).rows.values()
    assert [bool(row.done) for row in rows] == [True, False, False]


def test_a_mask_without_objects_gets_its_pieces_only_if_they_are_wanted(tmp_path):
    places = write_folder(tmp_path, {"a.png": ("dog", None, "dog")}, apart=False)
    (tab := Tab(Folder(*places), apart=False)).save()
    assert len(tab.sheet.things()) == 1 and not (places[1] / "a.objects.json").exists()
    assert len(Tab(Folder(*places)).sheet.things()) == 2


def test_exports_hold_all_the_photographs_or_those_done(places, tmp_path):
    with pytest.raises(ValueError, match="is done yet"):
        export_folder(folder := Folder(*places), "coco", True, tmp_path / "none")
    Tab(folder).save(edits=DELETE, done=True)
    path, said = export_folder(folder, "coco", False, tmp_path / "all")
    assert said == "Exported 3 annotations in 2 photographs. Left out, with no mask: c.png."
    assert [image["file_name"] for image in COCO(path).imgs.values()] == ["a.png", "deep/b.png"]
    book = COCO(export_folder(folder, "coco", True, tmp_path / "done")[0])
    labels = sum(each["category_id"] * book.annToMask(each) for each in book.anns.values())
    assert np.array_equal(labels, labels_of(0, LESS))
    for form, name in ("yolo", "images/a.png"), ("cvat", "SegmentationObject/a.png"):
        assert (
            name
            in zipfile.ZipFile(export_folder(folder, form, True, tmp_path / form)[0]).namelist()
        )


def test_the_search_is_kept_and_always_lists_the_stored_classes(places):
    folder = Folder(*places)
    assert read_search(folder, Search(), False).names == list(NAMES)
    write_search(folder, Search(classes=listed("bird|duck, Dog"), carrying="never"))
    search = read_search(Folder(*places), Search(), False)
    assert search.names == ["background", "bird", "Dog", "cat"] and search.carrying == "never"
    assert read_search(folder, Search(classes=listed("fox")), True).names[1:] == [
        "fox",
        "dog",
        "cat",
    ]


def test_version_1_still_opens(tmp_path):
    shutil.copytree(Path(__file__).with_name("stored"), tmp_path, dirs_exist_ok=True)
    tab = Tab(folder := Folder(tmp_path / "photos", tmp_path / "masks"))
    assert tab.sheet.done and tab.sheet.edits == DELETE
    assert np.array_equal(tab.labels, labels_of(0, LESS))
    assert read_search(folder, Search(), False).carrying == "never"
