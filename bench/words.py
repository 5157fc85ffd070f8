"""How good masks by words are, with default settings: python -m bench.words [--list val]

It reads the VOC sample and CamVid in MAVISEG_TEST_DATA. Settings were chosen on the `val` list and
CamVid's `examples`, and the docs' figures are from `extra` and `rest`.
"""

import argparse
import contextlib
import itertools
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import maviseg
from bench.tables import markdown
from bench.voc_sample import SAMPLE, VOC
from maviseg.cli import main as cli
from maviseg.evaluation.benchmarks import SPACED_NAMES, VOID
from maviseg.evaluation.layouts import read_png
from maviseg.evaluation.metrics import Totals, count_pixels
from tests.support import data_path

VOC_WORDS = [SPACED_NAMES.get(name, name) for name in VOC.classes[1:]]
PAINTED = 0.01  # of a photograph
TRANSLATIONS = {
    "English": "dog cat horse bird car chair",
    "German": "Hund Katze Pferd Vogel Auto Stuhl",
    "French": "chien chat cheval oiseau voiture chaise",
    "Spanish": "perro gato caballo pájaro coche silla",
    "Russian": "собака кошка лошадь птица машина стул",
    "Chinese": "狗 猫 马 鸟 汽车 椅子",
    "Japanese": "犬 猫 馬 鳥 車 椅子",
    "Arabic": "كلب قطة حصان طائر سيارة كرسي",
    "Swahili": "mbwa paka farasi ndege gari kiti",
}


def voc(listing):
    """Each photograph's path, and its ground truth."""
    folder = data_path(SAMPLE)
    names = (folder / f"ImageSets/Segmentation/{listing}.txt").read_text().split()
    return {
        folder / f"JPEGImages/{name}.jpg": VOC.labels(
            read_png(folder / f"SegmentationClass/{name}.png")
        )
        for name in names
    }


def camvid(part):
    """As `voc`, with the classes' names."""
    folder = data_path("datasets/camvid")
    paths = sorted((folder / part / "images").iterdir())
    truths = {p: read_png(folder / part / f"masks/{p.stem}.png") for p in paths}
    return truths, (folder / "classes.txt").read_text().splitlines()


def miou(masks, truths, classes):
    scores = [
        {"counts": count_pixels(masks[p][t != VOID], t[t != VOID], classes), "ap": None}
        for p, t in truths.items()
    ]
    return 100 * Totals(scores, classes).summary()["miou"]


def alone_and_harvested(truths, words, background=True, model=None):
    """mIoU of the command's masks, and of its captures without the bank."""
    with tempfile.TemporaryDirectory() as temporary, contextlib.redirect_stdout(sys.stderr):
        out = Path(temporary)
        arguments = ["segment", *truths, "--concepts", ",".join(words), "--out", out]
        arguments += ["--harvest", "--save-captures", *["--no-background"] * (not background)]
        arguments += [f"--{key.replace('_', '-')}={value}" for key, value in (model or {}).items()]
        cli.app(list(map(str, arguments)), standalone_mode=False)
        harvested = {path: np.array(Image.open(out / f"{path.stem}.png")) for path in truths}
        alone = {
            path: maviseg.Capture.load(out / f"{path.stem}.safetensors").prepare(path)().labels
            for path in truths
        }
    return [miou(masks, truths, len(words) + background) for masks in (alone, harvested)]


def one_word_at_a_time(truths, model=None):
    """In percent. A thing is missed if its mask has none of its pixels."""
    segmenter, tries = maviseg.Segmenter(**model or {}), Counter()
    overlaps, unions = np.zeros((2, len(VOC_WORDS)))
    for path, truth in truths.items():
        ready = segmenter.prepare(path)
        for number, word in enumerate(VOC_WORDS):
            mask, thing = ready([word]).labels == 1, truth == number + 1
            if thing.any():
                tries.update(present=1, missed=int(not (mask & thing).any()))
                overlaps[number] += (mask & thing).sum()
                unions[number] += ((mask | thing) & (truth != VOID)).sum()
            else:
                tries.update(absent=1, painted=int(mask.mean() > PAINTED), any=int(mask.any()))
    return {
        "IoU when present": 100 * np.mean(overlaps[unions > 0] / unions[unions > 0]),
        "missed when present": 100 * tries["missed"] / tries["present"],
        "paints over 1% when absent": 100 * tries["painted"] / tries["absent"],
        "paints at all when absent": 100 * tries["any"] / tries["absent"],
    }


def folders(listing, model):
    frames, names = camvid("examples" if listing == "val" else "rest")
    for title, truths, words, background in (
        ("VOC, twenty words", voc(listing), VOC_WORDS, True),
        ("CamVid, eleven words, `--no-background`", frames, names, False),
    ):
        alone, harvested = alone_and_harvested(truths, words, background, model)
        figures = {"alone": f"{alone:.1f}", "with `--harvest`": f"{harvested:.1f}"}
        yield {"photographs": f"{len(truths)} of {title}", **figures}


def single_words(listing, model):
    yield {key: f"{value:.1f}" for key, value in one_word_at_a_time(voc(listing), model).items()}


def languages(listing, model):
    """IoU of each word alone, over the photographs that hold its thing."""
    segmenter, counts = maviseg.Segmenter(**model), defaultdict(lambda: np.zeros(2))
    english = TRANSLATIONS["English"].split()
    for path, truth in voc(listing).items():
        things = {name: truth == VOC.classes.index(name) for name in english}
        present = [name for name in english if things[name].any()]
        ready = present and segmenter.prepare(path)
        for name, (language, words) in itertools.product(present, TRANSLATIONS.items()):
            mask = (ready([words.split()[english.index(name)]]).labels == 1) & (truth != VOID)
            counts[language, name] += (mask & things[name]).sum(), (mask | things[name]).sum()
    for language in TRANSLATIONS:
        ious = {name: f"{100 * np.divide(*counts[language, name]):.0f}" for name in english}
        yield {"language": language, **ious}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    tables = {"folders": folders, "single": single_words, "languages": languages}
    parser.add_argument("--table", choices=list(tables), help="By default, all.")
    parser.add_argument("--list", default="extra", help="A list in ImageSets/Segmentation.")
    parser.add_argument("--model", help="In place of the default.")
    parser.add_argument("--features-model")
    given = parser.parse_args()
    chosen = {key: value for key in ("model", "features_model") if (value := getattr(given, key))}
    try:
        for table in [tables[given.table]] if given.table else tables.values():
            print(*markdown(list(table(given.list, chosen))), "", sep="\n")
    except pytest.skip.Exception as missing:
        parser.error(f"this {missing}")
