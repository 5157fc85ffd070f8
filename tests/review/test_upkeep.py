"""Making masks, and carrying done photographs to the others only where that gains."""

import numpy as np
import pytest

import maviseg
from maviseg.objects.models import ObjectModels
from maviseg.review.folder import Folder
from maviseg.review.search import Search, listed
from maviseg.review.sheet import Edit
from maviseg.review.upkeep import Upkeep
from tests.objects.discs import ColourSam
from tests.review.discs import RIGHT, Tab, contents, labels_of, write_folder

SWAPPED = "cat", "cat", "dog"
MEND = [Edit(kind="class", object=number, name=name) for number, name in enumerate(RIGHT)]
EXAMPLES = Search(classes=listed("dog, cat"), by_name=False)


@pytest.fixture
def dino(tiny, monkeypatch):
    monkeypatch.setattr(ObjectModels, "sam", ColourSam())
    return maviseg.Segmenter(tiny("dino"), resolution=(224, 168))


def settle(upkeep, search=EXAMPLES, soon=()):
    return sum(iter(lambda: upkeep.step(search, soon), False))


def agreement(folder, number):
    labels, truth = Tab(folder, f"{number}.png").labels, labels_of(number)
    return (labels == truth)[truth > 0].mean()


def test_corrections_mend_the_rest_once_a_trial_shows_that_they_do(tmp_path, dino):
    places = write_folder(tmp_path, {f"{n}.png": SWAPPED for n in range(4)})
    upkeep, before = Upkeep(folder := Folder(*places), dino, False), contents(places[1])
    Tab(folder, "3.png").save(edits=[Edit(kind="delete", object=0)])
    Tab(folder, "0.png").save(edits=MEND, done=True)
    assert settle(upkeep) == 1 and agreement(folder, 2) == 0
    Tab(folder, "1.png").save(edits=MEND, done=True)
    kept = {name: each for name, each in contents(places[1]).items() if name[0] != "2"}
    assert settle(upkeep) == 2 and agreement(folder, 2) > 0.8
    assert kept.items() <= contents(places[1]).items()
    # After a restart it learns both again, and has nothing to make.
    upkeep = Upkeep(folder := Folder(*places), dino, False)
    assert settle(upkeep) == 2
    assert upkeep.carrying.bank.images == 2
    assert settle(upkeep, EXAMPLES.model_copy(update={"carrying": "never"})) == 1
    assert all(contents(places[1])[name] == before[name] for name in ("2.png", "2.objects.json"))


def test_masks_that_examples_would_not_better_are_left_alone(tmp_path, dino):
    places = write_folder(tmp_path, {f"{n}.png": RIGHT for n in range(4)}, apart=False)
    upkeep, before = Upkeep(folder := Folder(*places), dino, False), contents(places[1])
    for number in range(3):
        Tab(folder, f"{number}.png", apart=False).save(done=True)
    assert settle(upkeep) == 3 and upkeep.carrying.gain < 0
    assert contents(places[1])["3.json"] == before["3.json"]
    assert settle(upkeep, EXAMPLES.model_copy(update={"carrying": "always"})) == 1
    assert Tab(folder, "3.png", apart=False).sheet.first


def test_without_words_the_first_done_photograph_gives_the_others_masks(tmp_path, dino):
    places = write_folder(tmp_path, {"0.png": RIGHT, "1.png": None, "2.png": None})
    upkeep = Upkeep(folder := Folder(*places), dino, False)
    assert settle(upkeep) == 0
    (tab := Tab(folder, "0.png")).save(done=True)
    assert settle(upkeep) == 3 and min(agreement(folder, n) for n in (1, 2)) > 0.8
    tab.save(done=False)
    assert settle(upkeep) == 0 and upkeep.carrying.bank is None


def test_words_make_the_missing_masks_and_only_those_again(tmp_path, tiny):
    places = write_folder(tmp_path, {"0.png": RIGHT, "1.png": None, "2.png": None, "3.png": None})
    (places[0] / "3.png").write_text("damaged")
    segmenter, folder = maviseg.Segmenter(tiny("clip")), Folder(*places)
    upkeep, keys, before = Upkeep(folder, segmenter, False), list(folder.rows), contents(places[1])
    assert upkeep.step(search := Search(classes=listed("dog")), [keys[2]])
    assert [bool(row.stamp) for row in folder.rows.values()] == [True, False, True, False]
    assert settle(upkeep, search) == 2 and "cannot read" in upkeep.problems[keys[3]]
    assert settle(upkeep, Search(classes=listed("dog, cat"))) == 3
    expected = segmenter(places[0] / "1.png", "dog, cat", background=True, edges=True)
    assert np.array_equal(Tab(folder, "1.png").labels, expected.without_specks().labels)
    assert before.items() <= contents(places[1]).items()
