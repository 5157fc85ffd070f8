import json
import os
import signal
import socket
import subprocess
import sys

import filelock
import numpy as np
import pytest
import torch

import maviseg
from maviseg.capture.capturer import Capturer
from maviseg.evaluation import experiments, paper
from maviseg.evaluation.benchmarks import benchmark_named
from maviseg.evaluation.datasets import open_dataset
from maviseg.evaluation.metrics import Scorer, Totals
from tests.evaluation import trees
from tests.support import data_path

KILLED_AFTER = """
import os, signal, sys
from maviseg.capture.capturer import Capturer
from maviseg.cli import main

read, left = Capturer.read, int(sys.argv[1])

def doomed(*arguments, **options):
    global left
    if (left := left - 1) < 0:
        os.kill(os.getpid(), signal.SIGKILL)
    return read(*arguments, **options)

Capturer.read = doomed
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
def captured(monkeypatch):
    """Gets an entry for every capture made."""
    calls, read = [], Capturer.read
    monkeypatch.setattr(Capturer, "read", lambda *a, **k: calls.append(1) or read(*a, **k))
    return calls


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


@pytest.mark.parametrize(
    ("readout", "refined", "unrefined"),
    [("nearest", (0.423, 0.810), (0.421, 0.809)), ("bilinear", (0.432, 0.813), None)],
)
def test_known_figures_on_the_voc_sample(readout, refined, unrefined, cli, tmp_path):
    model = (
        "--model",
        data_path("dinov2-small"),
        "--anchors",
        data_path("captures/anchors.safetensors"),
    )
    output = cli(
        "evaluate",
        "voc",
        "--root",
        data_path("datasets/VOCdevkit"),
        *model,
        "--resolution",
        448,
        "--readout",
        readout,
        "--out",
        tmp_path,
    )
    results = results_in(tmp_path)
    assert results["images"] == 93 and "not the paper's experiment" in output
    assert (results["miou"], results["pacc"]) == pytest.approx(refined, abs=0.002)
    if unrefined:
        assert (results["unrefined"]["miou"], results["unrefined"]["pacc"]) == pytest.approx(
            unrefined, abs=0.002
        )


@pytest.mark.filterwarnings("ignore:.*begin with the same token")
def test_every_experiment_from_one_capture_an_image(cli, tiny, captured, tmp_path):
    root, _ = trees.voc(tmp_path, count=2)
    out = tmp_path / "out"
    cli(
        "evaluate",
        "voc",
        "--root",
        root,
        "--model",
        tiny("flux"),
        "--resolution",
        80,
        "--layers",
        "1-2",
        "--experiment",
        "all",
        "--out",
        out,
    )
    assert len(captured) == 2 + 2
    results = results_in(out)
    assert all((out / f"{name}.png").exists() for name in experiments.NAMES)
    ablation, sweeps = results["experiments"]["ablation"], results["experiments"]["sweeps"]
    assert len({row["map"] for row in ablation}) == 8
    assert (ablation[0]["map"], ablation[7]["map"]) == (results["unrefined"]["map"], results["map"])
    assert {row["parameter"] for row in sweeps} == {
        *experiments.SWEEPS,
        "timesteps",
        "fraction",
        "temperature",
        "pool_size",
    }
    residuals = [row["residual"] for row in results["experiments"]["convergence"][1:]]
    assert residuals == sorted(residuals, reverse=True)

    # The same figures, by the library's front door.
    voc, segmenter = (
        benchmark_named("voc"),
        maviseg.Segmenter(tiny("flux"), resolution=80, layers=[1, 2]),
    )
    dataset = open_dataset(voc, root)
    for fraction in (0.02, 0.2):
        segmenter.bank = maviseg.harvest(
            dataset.training_images(), segmenter, voc.vocabulary()[0].classes, fraction=fraction
        )
        scores = []
        for image, truth in (sample.read(voc) for sample in dataset.samples):
            vocabulary, labels = voc.vocabulary(np.unique(truth)[:-1])
            field = torch.from_numpy(segmenter(image, vocabulary.classes).scores).flatten(0, 1)
            scores.append(Scorer(truth, (10, 10), 21, False)(field, labels))
        (row,) = (
            row for row in sweeps if (row["parameter"], row["value"]) == ("fraction", fraction)
        )
        assert Totals(scores, 21).summary().items() <= row.items()


def test_locality_of_a_graph_that_never_leaves_its_class():
    from maviseg.evaluation.image_trial import ImageTrial

    owner = (torch.arange(80) < 20).long()
    features = torch.eye(8)[owner] + 0.01 * torch.randn(80, 8)
    trial = ImageTrial({None: maviseg.Capture(torch.ones(80, 1), features, (8, 10), ("a",))}, {})
    variant = experiments.Variant((0,), None, None, **experiments.DEFAULTS | {"neighbors": 10})
    found = trial.locality(variant, np.eye(2, dtype=int)[owner])
    assert found["in_class"] == pytest.approx([1, 1]) and found["concentration"] == pytest.approx(
        [4 / 3, 4]
    )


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


def test_two_runs_cannot_share_a_folder(command, cli, tmp_path):
    with filelock.FileLock(tmp_path / "out/progress/lock"):
        assert "another run" in cli(*command, "--out", tmp_path / "out", status=1)


def loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    interface = "lo0" if sys.platform == "darwin" else "lo"
    return os.environ | {
        "GLOO_SOCKET_IFNAME": interface,
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": port,
    }


def test_two_processes_under_torchrun(command, cli, tmp_path):
    cli(*command, "--out", tmp_path / "one")
    environment = loopback()
    launcher = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={environment['MASTER_PORT']}",
    ]
    subprocess.run(
        [sys.executable, *launcher, "-m", "maviseg", *map(str, command), "--out", tmp_path / "two"],
        env=environment,
        check=True,
        timeout=300,
    )
    assert results_in(tmp_path / "two") == results_in(tmp_path / "one")
    assert scored_images(tmp_path / "two") == scored_images(tmp_path / "one")
    assert len(list(tmp_path.glob("two/progress/*.jsonl"))) == 2
    banks = [
        maviseg.PrototypeBank.load(tmp_path / name / "bank.safetensors") for name in ("one", "two")
    ]
    assert torch.equal(banks[0].sums, banks[1].sums) and banks[1].images == 6


def test_two_machines_without_a_common_disk(command, cli, tmp_path):
    cli(*command, "--out", tmp_path / "one")
    environment = loopback() | {"WORLD_SIZE": "2"}
    processes = [
        subprocess.Popen(
            [
                sys.executable,
                "-m",
                "maviseg",
                *map(str, command),
                "--out",
                tmp_path / f"disk{rank}",
            ],
            env=environment | {"RANK": str(rank)},
        )
        for rank in range(2)
    ]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert results_in(tmp_path / "disk0") == results_in(tmp_path / "one")


def test_paper_figures_appear_only_for_its_own_setting(capsys):
    from maviseg.cli import report

    source = {
        "kind": "flux",
        "name": "black-forest-labs/FLUX.1-schnell",
        "layers": list(range(10, 19)),
        "sigmas": [0.75, 0.5, 0.25],
        "readout": "dot",
        "resolution": [1024, 1024],
    }
    protocol = {"vocabulary": "classes present", "readout": "argmax, then nearest"}
    settings = {
        "benchmark": "voc",
        "source": source,
        "protocol": protocol,
        "refine": experiments.DEFAULTS,
        "bank": {"digest": ""},
    }
    figures = paper.matching_figures(settings, 1449)
    assert paper.matching_figures(settings | {"bank": None}, 1449)["refined"]["miou"] == 0.570
    assert paper.matching_figures(settings, 93) is None
    assert (
        paper.matching_figures(settings | {"protocol": protocol | {"vocabulary": "full"}}, 1449)
        is None
    )
    assert paper.matching_figures(settings | {"source": source | {"layers": [18]}}, 1449) is None

    own = {"miou": 0.5, "pacc": 0.5, "map": 0.5}
    gain = dict.fromkeys(own, {"value": 0, "interval": [0, 0]})  # noqa: RUF024
    report.print_results(
        {
            **settings,
            **own,
            "images": 1449,
            "settings": settings,
            "unrefined": own,
            "gain": gain,
            "paper": figures,
            "experiments": {"ablation": [own] * 8},
        }
    )
    output = capsys.readouterr().out
    assert "the paper's, refined" in output and "0.5740" in output and "0.5180" in output
