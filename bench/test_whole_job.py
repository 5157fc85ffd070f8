"""From a photograph to its mask, against the two bare models; and the command's start."""

import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
import torch

import maviseg
from bench.race import OURS
from bench.words import VOC_WORDS
from maviseg.cli.demo import ASSETS
from maviseg.common.defaults import FEATURES_MODEL, WORDS_MODEL
from maviseg.io import images
from maviseg.models.loading.placement import usual_float
from tests.trained.models import require_downloaded

PHOTOGRAPH = ASSETS / "demo.jpg"


@pytest.fixture(autouse=True)
def _models():
    require_downloaded(WORDS_MODEL, FEATURES_MODEL)


def test_a_photograph(race, report, pytestconfig):
    import transformers

    dtype = usual_float(torch.device("cpu"))
    siglip = transformers.SiglipVisionModel.from_pretrained(WORDS_MODEL, dtype=dtype)
    dino = transformers.AutoModel.from_pretrained(FEATURES_MODEL, dtype=dtype)
    tiles, whole = torch.randn(4, 3, 224, 224).to(dtype), torch.randn(1, 3, 448, 448).to(dtype)
    bare = torch.inference_mode()(lambda: (siglip(tiles), dino(whole)))
    ours = partial(maviseg.Segmenter(device="cpu"), images.read_image(PHOTOGRAPH), VOC_WORDS)
    assert ours().labels[300, 200] == 1 + VOC_WORDS.index("person")
    times = race(ours, {"bare": bare}, 8 * pytestconfig.getoption("rounds") - 7).milliseconds
    row = {"precision": str(dtype).removeprefix("torch."), OURS: f"{times[OURS]:.0f} ms"}
    row |= {
        "the bare models": f"{times['bare']:.0f} ms",
        "ratio": f"{times[OURS] / times['bare']:.2f}",
    }
    report.add("A photograph and twenty words", row)


def test_the_command(benchmark, report, tmp_path):
    command, out = Path(sys.executable).with_name("maviseg"), tmp_path / "out"

    def seconds_until(arguments, done=None):
        """Until it ends, or makes the file `done`."""
        start = time.perf_counter()
        with subprocess.Popen(arguments, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None and not (done and done.exists()):
                time.sleep(0.005)
            spent = time.perf_counter() - start
        assert process.returncode == 0
        return spent

    def first_mask():
        shutil.rmtree(out, ignore_errors=True)
        arguments = [command, "segment", PHOTOGRAPH, "--concepts", "person", "--out", out]
        return seconds_until(arguments, out / "demo.png")

    importing = [sys.executable, "-c", "from transformers import SiglipVisionModel, Dinov2Model"]
    calls = {
        "`maviseg --help`": partial(seconds_until, [command, "--help"]),
        "to the first mask": first_mask,
        "importing the two models' classes alone": partial(seconds_until, importing),
    }
    turns = benchmark.pedantic(lambda: [[call() for call in calls.values()] for _ in range(3)])
    times = map(min, zip(*turns, strict=True))
    report.add("The command", {name: f"{t:.2f} s" for name, t in zip(calls, times, strict=True)})
