"""The page with each kind of model and bank."""

import contextlib
import shutil

import numpy as np
import pytest

import maviseg
from maviseg.common.defaults import FEATURES_MODEL, WORDS_MODEL
from tests.app import driving
from tests.app.driving import clicks_in
from tests.models.mock_hub import MockHub

pytestmark = [pytest.mark.browser, pytest.mark.filterwarnings("ignore:clicks of different")]


def test_the_default_models_arrive_and_clicks_correct_words(visit, tiny, paths, tmp_path):
    for name, kind in ((WORDS_MODEL, "siglip"), (FEATURES_MODEL, "dino")):
        shutil.copytree(tiny(kind), tmp_path / "served" / name)
    hub = MockHub(tmp_path / "served")
    variables = {"HF_ENDPOINT": hub.url, "HF_HUB_OFFLINE": "0", "HF_HUB_DISABLE_TELEMETRY": "1"}
    with contextlib.ExitStack() as stack:
        for step in (hub.server_close, hub.shutdown, hub.flowing.set):
            stack.callback(step)
        hub.flowing.clear()
        with driving.running_app(tmp_path, hub=variables) as address:
            visit(address).sees("which are loading")  # and it stops cleanly all the same
        address = stack.enter_context(driving.running_app(tmp_path, hub=variables))
        (visitor := visit(address)).open(paths[0])
        visitor.sees("which are loading")
        hub.flowing.set()
        visitor.sees("or type its name")
        visitor.sees("Objects are off")  # this hub has no SAM
        visitor.name("zebra, okapi")
        assert visitor.classes() == (["background", "zebra", "okapi"], "zebra")
        by_words, command = visitor.save("mask"), visitor.command()
        visitor.click(0.2, 0.2)
        visitor.click(0.8, 0.8, "right")
        corrected = visitor.save("mask")
        visitor.tick("Find them by name")
        by_clicks, clicks = visitor.save("mask"), clicks_in(visitor.command())
    segmenter = maviseg.Segmenter(tiny("siglip"), features_model=tiny("dino"))
    assert command.startswith(
        "maviseg segment 0.png --concepts 'zebra, okapi' --background --edges"
    )
    assert np.array_equal(by_words, segmenter(paths[0], "zebra, okapi").labels)
    assert np.array_equal(corrected, segmenter(paths[0], "zebra, okapi", clicks=clicks).labels)
    assert np.array_equal(by_clicks, segmenter(paths[0], clicks=clicks).labels)


def test_a_model_that_takes_only_words(visit, tiny, paths, tmp_path):
    with driving.running_app(
        tmp_path, paths[0], "--model", tiny("clip"), "--no-objects"
    ) as address:
        (visitor := visit(address)).sees("Type the classes")
        visitor.name("dog, Dog")
        visitor.sees("twice")
        visitor.name("dog|puppy, sofa")
        visitor.click(0.5, 0.5)
        assert visitor.dots.count() == 0
        mask = visitor.save("mask")
    segmenter = maviseg.Segmenter(tiny("clip"), edges=True, background=True)
    assert np.array_equal(mask, segmenter(paths[0], "dog|puppy, sofa").labels)


def test_it_starts_from_a_given_bank(visit, tiny, paths, tmp_path):
    dino = maviseg.Segmenter(tiny("dino"))
    bank = maviseg.harvest(paths[:1], dino, "sea, background", masks=[np.tri(67, 90)])
    bank.save(file := tmp_path / "bank")
    with driving.running_app(
        tmp_path, paths[1], "--model", tiny("dino"), "--no-objects", "--bank", file
    ) as address:
        visitor = visit(address)
        assert visitor.classes() == (list(bank.concepts), "sea")
        assert np.array_equal(visitor.shown(), dino.prepare(paths[1])(bank=bank, edges=True).labels)


def test_a_tab_takes_up_the_bank_of_a_restarted_server(visit, tiny, paths, tmp_path):
    dino, visitor, flags = maviseg.Segmenter(tiny("dino")), None, ()
    for names in ("sea, sky", "sky, sea"):
        bank = maviseg.harvest(paths[:1], dino, names, masks=[np.tri(67, 90)])
        bank.save(file := tmp_path / "bank")
        command = paths[1], "--model", tiny("dino"), "--no-objects", "--bank", file, *flags
        with driving.running_app(tmp_path, *command) as address:
            visitor, flags = visitor or visit(address), ("--port", address.rpartition(":")[2])
            visitor.page.reload()
            visitor.sees("Using examples from 1 photograph.")
            visitor.settle()
            expected = dino.prepare(paths[1])(bank=bank, edges=True)
            assert np.array_equal(visitor.shown(), expected.labels)
            assert visitor.classes()[0] == list(bank.concepts)
