"""From a photograph to its mask, against transformers' bare models; and the command's start."""

import re
import shutil
import subprocess
import sys
import time
from functools import partial

import pytest
import torch

import maviseg
from bench import inputs
from bench.race import OURS
from bench.words import VOC_WORDS
from maviseg.cli.demo import ASSETS
from maviseg.common.defaults import DETECTOR_MODEL, FEATURES_MODEL, SAM_MODEL, WORDS_MODEL
from maviseg.io import images
from maviseg.models.loading.placement import computes_bfloat16
from tests.support import ROOT
from tests.trained.models import require_downloaded

PHOTOGRAPH = ASSETS / "demo.jpg"
TITLE = "From a photograph to its mask"
WITH_OBJECTS = {"astronaut.png": "person", "chelsea.png": "cat", "motorcycle_left.png": "motorbike"}


@pytest.fixture(autouse=True)
def _models():
    require_downloaded(WORDS_MODEL, FEATURES_MODEL)


def _row(job, outcome, peer, precision):
    times = outcome.milliseconds
    row = {"job": job, OURS: f"{times[OURS]:.0f} ms in {precision}"}
    row["transformers"] = f"{times[peer]:.0f} ms in {outcome.winners[peer]}"
    return row | {"ratio": f"{times[OURS] / times[peer]:.2f}"}


def _in_each_precision(make):
    """bfloat16 only where it has a chance of being the quicker."""
    names = ["float32", *["bfloat16"] * computes_bfloat16()]
    return {name: torch.inference_mode()(make(getattr(torch, name))) for name in names}


def test_a_photograph(race, report, pytestconfig):
    import transformers

    def bare(dtype):
        siglip = transformers.SiglipVisionModel.from_pretrained(WORDS_MODEL, dtype=dtype)
        dino = transformers.AutoModel.from_pretrained(FEATURES_MODEL, dtype=dtype)
        tiles, whole = torch.randn(4, 3, 224, 224).to(dtype), torch.randn(1, 3, 448, 448).to(dtype)
        return lambda: (siglip(tiles), dino(whole))

    segmenter = maviseg.Segmenter(device="cpu")
    ours = partial(segmenter, images.read_image(PHOTOGRAPH), VOC_WORDS)
    assert ours().labels[300, 200] == 1 + VOC_WORDS.index("person")
    outcome = race(
        ours, {"bare": _in_each_precision(bare)}, 4 * pytestconfig.getoption("rounds") - 3
    )
    report.add(TITLE, _row("twenty words", outcome, "bare", segmenter.model.precision))


def _stock_pair(side, counts, dtype):
    """The detector with its words' vectors known, and SAM on so many boxes in each photograph."""
    import transformers

    detector = transformers.OwlViTForObjectDetection.from_pretrained(DETECTOR_MODEL, dtype=dtype)
    config = transformers.Sam2Config.from_pretrained(SAM_MODEL)
    config.prompt_encoder_config.image_size = side
    config.vision_config.backbone_feature_sizes = [[side // step] * 2 for step in (4, 8, 16)]
    sam = transformers.Sam2Model.from_pretrained(SAM_MODEL, config=config, dtype=dtype)
    seen, outlined = (torch.randn(1, 3, each, each).to(dtype) for each in (768, side))
    vectors = torch.randn(1, len(VOC_WORDS), 512).to(dtype)

    def run():
        for count in counts:
            features = detector.image_embedder(seen)[0]
            detector.class_predictor(features.flatten(1, 2), vectors)
            detector.box_predictor(features.flatten(1, 2), features)
            sam(
                outlined,
                input_boxes=side * torch.rand(1, count, 4).to(dtype),
                multimask_output=False,
            )

    return run


def test_objects(race, report):
    require_downloaded(DETECTOR_MODEL, SAM_MODEL)
    segmenter = maviseg.Segmenter(device="cpu", objects=True)
    photographs = list(map(inputs.photograph, WITH_OBJECTS))

    def ours():
        return [segmenter(each, VOC_WORDS).objects for each in photographs]

    found = ours()
    assert [objects[0].name for objects in found] == list(WITH_OBJECTS.values())
    pairs = {side: partial(_stock_pair, side, list(map(len, found))) for side in (512, 1024)}
    outcome = race(ours, {str(side): _in_each_precision(make) for side, make in pairs.items()})
    outcome.milliseconds = {side: t / len(found) for side, t in outcome.milliseconds.items()}
    for side, whose in ("512", "our"), ("1024", "its usual"):
        job = f"`--objects`, against SAM at {whose} {side}"
        report.add(TITLE, _row(job, outcome, side, segmenter.model.precision))


def _command_in(folder):
    """As pip would write it. 8964ade keeps its entry point in a folder of its own."""
    module = re.search(r'maviseg = "(\S+):main"', (folder / "pyproject.toml").read_text("utf-8"))[1]
    setting_up = (
        f"sys.argv[0] = 'maviseg'; sys.path[:0] = {[str(folder), str(folder / 'launcher')]}"
    )
    return [sys.executable, "-c", f"import sys; {setting_up}; from {module} import main; main()"]


def test_the_command(benchmark, report, earlier, pytestconfig, tmp_path):
    out = tmp_path / "out"

    def seconds_until(arguments, done=None):
        """Until it ends, or makes the file `done`."""
        start = time.perf_counter()
        with subprocess.Popen(arguments, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None and not (done and done.exists()):
                time.sleep(0.005)
            spent = time.perf_counter() - start
        assert process.returncode == 0
        return spent

    def first_mask(folder):
        shutil.rmtree(out, ignore_errors=True)
        arguments = ["segment", PHOTOGRAPH, "--concepts", "person", "--out", out]
        return seconds_until([*_command_in(folder), *arguments], out / "demo.png")

    calls = {
        "`maviseg --help`": partial(seconds_until, [*_command_in(ROOT), "--help"]),
        "importing torch": partial(
            seconds_until, [sys.executable, "-c", "import os, torch; os._exit(0)"]
        ),
        "to the first mask": partial(first_mask, ROOT),
    }
    if earlier:
        calls[f"the same in {pytestconfig.getoption('against')}"] = partial(first_mask, earlier)
    turns = benchmark.pedantic(lambda: [[call() for call in calls.values()] for _ in range(4)])
    times = list(map(min, zip(*turns, strict=True)))
    row = {name: f"{time:.2f} s" for name, time in zip(calls, times, strict=True)}
    report.add("The command", row | ({"ratio": f"{times[-2] / times[-1]:.2f}"} if earlier else {}))
