import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import filelock
import numpy as np
import pytest
import torch

import maviseg
from maviseg.core.staged import REFINE_DEFAULTS, StagedRefinement
from maviseg.evaluation import experiments
from maviseg.evaluation.predictors import ClickPredictor
from maviseg.models.model import Model
from tests.evaluation import trees
from tests.support import data_path, launch_two_processes, loopback
from tests.tiny_models import altered, fine_tuned

KILLED_AFTER = """
import os, signal, sys
from maviseg.models.model import Model
from maviseg.cli.main import main

read, left = Model.score, int(sys.argv[1])

def doomed(*arguments, **options):
    global left
    if (left := left - 1) < 0:
        os.kill(os.getpid(), signal.SIGKILL)
    return read(*arguments, **options)

Model.score = doomed
main(sys.argv[2:])
"""


def results_in(folder):
    return json.loads((folder / "results.json").read_text())


def scored_images(folder):
    lines = [
        line
        for path in folder.glob("progress/*.jsonl")
        for line in path.read_text().split("\n")[:-1]
    ]
    return sorted(json.loads(line)["image"] for line in lines)


@pytest.fixture
def command(tiny, anchors, tmp_path, set_threads, monkeypatch):
    # A model's own sums may depend on the thread count, and launchers set it to 1.
    set_threads(1)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    root, _ = trees.voc(tmp_path)
    return [
        "evaluate",
        "voc",
        "--root",
        root,
        "--model",
        tiny("dino"),
        "--anchors",
        anchors,
        "--resolution",
        48,
        "--device",
        "cpu",
        "--harvest",
    ]


@pytest.mark.slow
def test_known_figures_on_the_voc_sample(cli, tmp_path, monkeypatch):
    captures, read = {}, Model.encode

    def read_once(model, image, *arguments):
        if (key := hash(image.tobytes())) not in captures:
            captures[key] = read(model, image, *arguments)
        return captures[key]

    monkeypatch.setattr(Model, "encode", read_once)
    model = (
        "--model",
        data_path("dinov2-small"),
        "--anchors",
        data_path("captures/anchors.safetensors"),
    )
    command = "evaluate", "voc", "--root", data_path("datasets/VOCdevkit"), "--resolution", 448
    for readout, refined in ("bilinear", (0.432, 0.813)), ("nearest", (0.423, 0.810)):
        output = cli(*command, *model, "--readout", readout, "--out", tmp_path / readout)
        results = results_in(tmp_path / readout)
        assert results["images"] == 93 and "not the paper's experiment" in output
        assert (results["miou"], results["pacc"]) == pytest.approx(refined, abs=0.002)
    unrefined = results["unrefined"]
    assert (unrefined["miou"], unrefined["pacc"]) == pytest.approx((0.421, 0.809), abs=0.002)


def test_locality_of_a_graph_that_never_leaves_its_class():
    owner = (torch.arange(80) < 20).long()
    features = torch.eye(8)[owner] + 0.01 * torch.randn(80, 8)
    settings, pixels = REFINE_DEFAULTS | {"neighbors": 10}, np.eye(2, dtype=int)[owner]
    found = experiments.locality(StagedRefinement(features[None]), settings, pixels)
    assert found["in_class"] == pytest.approx([1, 1]) and found["concentration"] == pytest.approx(
        [4 / 3, 4]
    )


@pytest.mark.slow
@pytest.mark.parametrize("survived", [4, 9], ids=["while harvesting", "while scoring"])
def test_killed_run_resumes_to_the_same_result(survived, command, cli, captured, tmp_path):
    cli(*command, "--out", tmp_path / "whole")
    out = tmp_path / "resumed"
    killed = subprocess.run(
        [sys.executable, "-c", KILLED_AFTER, *map(str, [survived, *command, "--out", out])]
    )
    assert killed.returncode == -signal.SIGKILL
    (out / "progress/torn.jsonl").write_text('{"image": "2007_000005", "sco')
    captured.clear()
    cli(*command, "--out", out)
    assert len(captured) == 12 - survived
    assert results_in(out) == results_in(tmp_path / "whole")
    assert scored_images(out) == scored_images(tmp_path / "whole")


@pytest.mark.parametrize(
    "change",
    [
        ("--alpha", 0.5),
        ("--resolution", 64),
        ("--readout", "bilinear"),
        ("--full-vocabulary",),
        ("--pool-size", 2),
    ],
)
def test_other_settings_are_refused(change, command, cli, tmp_path):
    cli(*command, "--out", tmp_path / "out")
    before = results_in(tmp_path / "out")
    assert "other settings" in cli(*command, *change, "--out", tmp_path / "out", status=1)
    assert results_in(tmp_path / "out") == before


def test_only_the_same_weights_resume(command, cli, captured, tiny, tmp_path):
    out = tmp_path / "out"
    cli(*command, "--out", out)
    before = results_in(out)
    captured.clear()
    copy = altered(tiny("dino"), tmp_path / "copy", lambda _, weight: weight.half())
    cli(*command, "--model", copy, "--out", out)
    assert not captured and results_in(out)["miou"] == before["miou"]
    other = "--model", altered(tiny("dino"), tmp_path / "tuned", fine_tuned), "--out", out
    assert "(weights changed)" in cli(*command, *other, status=1)
    shutil.rmtree(out / "progress")
    assert "results.json" in cli(*command, *other, status=1)


def test_two_runs_cannot_share_a_folder(command, cli, tmp_path):
    with filelock.FileLock(tmp_path / "out/progress/lock"):
        assert "another run" in cli(*command, "--out", tmp_path / "out", status=1)


@pytest.mark.slow
def test_two_processes_under_torchrun(command, cli, tmp_path):
    cli(*command, "--out", tmp_path / "one")
    launch_two_processes(*command, "--out", tmp_path / "two")
    assert results_in(tmp_path / "two") == results_in(tmp_path / "one")
    assert scored_images(tmp_path / "two") == scored_images(tmp_path / "one")
    banks = [
        maviseg.PrototypeBank.load(tmp_path / name / "bank.safetensors") for name in ("one", "two")
    ]
    assert torch.equal(banks[0].sums, banks[1].sums) and banks[1].images == 6


def on_two_machines(commands, **environment):
    """Each one's exit status and errors."""
    environment |= loopback() | {"WORLD_SIZE": "2"}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "maviseg", *map(str, command)],
            env=environment | {"RANK": str(rank)},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank, command in enumerate(commands)
    ]
    try:
        errors = [process.communicate(timeout=200)[1] for process in processes]
        return [process.returncode for process in processes], errors
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_from_two_machines_to_one_and_back(command, cli, tmp_path):
    cli(*command, "--out", tmp_path / "one")
    both = [[*command, "--out", tmp_path / f"disk{rank}"] for rank in range(2)]
    assert on_two_machines(both)[0] == [0, 0]
    assert results_in(tmp_path / "disk0") == results_in(tmp_path / "one")
    cli(*both[0])
    (tmp_path / "disk0/results.json").unlink()
    assert on_two_machines(both)[0] == [0, 0]
    assert results_in(tmp_path / "disk0") == results_in(tmp_path / "one")


@pytest.mark.slow
def test_only_the_first_machine_needs_a_disk(tiny, anchors, tmp_path):
    photos, model = trees.voc(tmp_path)[0], ("--model", tiny("dino"), "--anchors", anchors)
    both = [
        ["harvest", folder, *model, "--out", tmp_path / f"disk{rank}/bank"]
        for rank, folder in enumerate([photos, "absent"])
    ]
    assert on_two_machines(both)[0] == [0, 0]
    assert list(tmp_path.glob("disk*/*")) == [tmp_path / "disk0/bank"]
    assert maviseg.PrototypeBank.load(tmp_path / "disk0/bank").images == 12  # and no annotation


@pytest.mark.slow
def test_a_process_that_fails_at_start_up_stops_the_other(command, tmp_path):
    good = [*command, "--out", tmp_path / "out"]
    statuses, errors = on_two_machines([[*good, "--root", tmp_path / "absent"], good])
    assert statuses == [1, 1] and "doesn't hold voc" in errors[0] and "another process" in errors[1]
    statuses, errors = on_two_machines([good], MAVISEG_STARTUP_SECONDS="2")
    assert statuses == [1] and "not all 2 processes arrived" in errors[0]


def test_only_what_changed_is_scored_again(command, cli, captured, tmp_path):
    root, out = command[3], tmp_path / "out"
    photograph = root / "JPEGImages/2007_000002.jpg"
    whole = photograph.read_bytes()
    photograph.write_bytes(whole[:700])
    assert "2007_000002.jpg" in cli(*command, "--out", out, status=1)
    assert results_in(out)["images"] == 5 and len(results_in(out)["unreadable"]) == 1

    photograph.write_bytes(whole)
    trees.save(
        root / "SegmentationClass/2007_000004.png", trees.stripes(5, 0, 255, 15)
    )  # the same areas
    captured.clear()
    cli(*command, "--out", out)
    assert len(captured) == 2
    cli(*command, "--out", tmp_path / "fresh")
    assert results_in(out) == results_in(tmp_path / "fresh")
    assert results_in(out)["software"] == {
        "maviseg": [maviseg.__version__],
        "backend": ["cpu"],
        "dtype": ["float32"],
    }


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("release", ["ef80780", "1a51c1a"])
def test_a_releases_run_of_clicks_goes_on_as_it_began(release, cli, tmp_path, monkeypatch):
    """Each has the release's record of the first of three images, and its results for them all."""
    work = shutil.copytree(Path(__file__).parent / "stored", tmp_path / "work")
    expected = results_in(out := work / f"clicks-{release}")
    command = "evaluate", "voc", "--root", work, "--model", work / "dino", "--resolution", 40
    command += "--clicks", 2, "--backend", "torch", "--alpha", 0.99, "--bandwidth-rank", 24
    scored, read = [], ClickPredictor.ask
    monkeypatch.setattr(ClickPredictor, "ask", lambda *a, **k: scored.append(1) or read(*a, **k))
    for _ in range(2):
        cli(*command, "--out", out)
        found = results_in(out)
        assert len(scored) == 2 and found["protocol"] == expected["protocol"]
        for metric in ("miou", "pacc", "map", "boundary_miou"):
            assert found[metric] == pytest.approx(expected[metric], abs=1e-4)
    assert "in a new --out" in cli(*command, "--experiment", "interactive", "--out", out, status=1)
    cli(*command, "--out", tmp_path / "new")
    assert abs(results_in(tmp_path / "new")["miou"] - expected["miou"]) > 0.01


@pytest.mark.filterwarnings("default")
def test_a_damaged_image_in_the_pool_is_added_once_it_is_repaired(command, cli, tmp_path):
    photograph, out = command[3] / "JPEGImages/2007_000008.jpg", tmp_path / "out"
    whole = photograph.read_bytes()
    photograph.write_bytes(b"")
    assert "goes without" in cli(*command, "--out", out)
    photograph.write_bytes(whole)
    for folder in (out, tmp_path / "fresh"):
        cli(*command, "--out", folder)
    assert results_in(out) == results_in(tmp_path / "fresh")


@pytest.mark.filterwarnings("default")
def test_a_run_begun_in_float32_resumes_on_a_processor_with_bfloat16(
    cli, captured, tmp_path, monkeypatch
):
    work = shutil.copytree(Path(__file__).parent / "stored", tmp_path / "work")
    model = "--model", work / "dino", "--anchors", work / "anchors.safetensors", "--resolution", 48
    command = "evaluate", "voc", "--root", work, *model, "--out", tmp_path / "run"
    cli(*command, "--limit", 2)
    monkeypatch.setenv("MAVISEG_CPU_DTYPE", "bfloat16")
    cli(*command)
    assert len(captured) == 3
    assert results_in(tmp_path / "run")["software"]["dtype"] == ["bfloat16", "float32"]


@pytest.mark.filterwarnings("default")
def test_a_run_in_version_1_of_the_format_resumes(cli, captured, tmp_path):
    """stored/ holds a model, a dataset, and a run that was stopped after two of three images."""
    work = shutil.copytree(Path(__file__).parent / "stored", tmp_path / "work")
    model = "--model", work / "dino", "--anchors", work / "anchors.safetensors", "--resolution", 48
    command = "evaluate", "voc", "--root", work, *model, "--harvest", "--out", work / "run"
    assert "doesn't say which weights" in cli(*command)
    expected, found = json.loads((work / "results.json").read_text()), results_in(work / "run")
    assert len(captured) == 1 and found["software"]["maviseg"] == [
        maviseg.__version__,
        "unrecorded",
    ]
    assert [found[key] for key in ("miou", "pacc", "map")] == pytest.approx(
        [expected[key] for key in ("miou", "pacc", "map")], abs=2e-3
    )

    trees.save(
        work / "VOCdevkit/VOC2012/SegmentationClass/2007_000000.png", trees.stripes(0, 2, 2, 15)
    )
    cli(*command)
    assert len(captured) == 2
