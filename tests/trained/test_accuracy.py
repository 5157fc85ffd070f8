"""The figures in the docs still hold. They move a little with a processor's rounding."""

import re

import pytest

import maviseg
from bench import examples, words
from tests.doc_examples import run_examples
from tests.support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_int16")]
PAGE = (ROOT / "docs/reference/accuracy.md").read_text("utf-8")


def documented(pattern):
    return [float(figure) for figure in re.search(pattern, PAGE, re.MULTILINE).groups()]


def test_twenty_words_on_voc():
    found = words.alone_and_harvested(words.voc("extra"), words.VOC_WORDS)
    assert found == pytest.approx(documented(r"89 of VOC.*?\| ([\d.]+) +\| ([\d.]+)"), abs=0.5)


def test_a_street_sequence_with_no_background():
    found = words.alone_and_harvested(*words.camvid("rest"), background=False)
    assert found == pytest.approx(documented(r"20 of CamVid.*?\| ([\d.]+) +\| ([\d.]+)"), abs=0.5)


def test_one_word_at_a_time():
    found = list(words.one_word_at_a_time(words.voc("extra")).values())
    assert found == pytest.approx(documented("^" + r"\| ([\d.]+) +" * 4), abs=1)


def test_three_labelled_street_frames():
    found, truths, names = examples.street("extra")
    scored = [words.miou(masks, truths, len(names)) for masks in found]
    assert scored == pytest.approx(documented(r"20 of CamVid +\| ([\d.]+) +\| ([\d.]+)"), abs=0.5)


def test_the_guide_to_examples_finds_the_head_in_the_mirrored_photograph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labels = run_examples(ROOT / "docs/guides/examples.md")["result"].labels
    assert labels[70:170, 250:330].mean() > 0.95 and labels[260:].mean() < 0.02


@pytest.mark.filterwarnings("ignore:these classes")
def test_a_class_without_examples_is_found_by_its_name(segmenter):
    (labelled, names), (path, truth) = (
        words.camvid("examples"),
        [*words.camvid("rest")[0].items()][1],
    )
    bank = maviseg.harvest(list(labelled), segmenter, names, masks=list(labelled.values()))
    labels = segmenter.prepare(path)(names, bank=bank.without(["car"])).labels
    for name, least in ("car", 0.5), ("road", 0.75):
        found, true = (each == names.index(name) for each in (labels, truth))
        assert (found & true).sum() / (found | true).sum() > least, name
