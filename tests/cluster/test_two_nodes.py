"""The commands on a Ray of two nodes, of which one can't see the files."""

import json
import shutil
import time
from pathlib import Path

import pytest
import torch
from PIL import Image

import maviseg
from tests.cluster.nodes import ADDRESS, kill_tree, run, said_by, started, until
from tests.evaluation import trees
from tests.review.discs import contents

pytestmark = pytest.mark.ray
ON_RAY = "--ray", ADDRESS


@pytest.fixture
def disk(cluster, request, monkeypatch, set_threads):
    set_threads(1)  # as each worker has: a model's sums may depend on it
    (folder := cluster.hidden / request.node.name[:30]).mkdir()
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def segmenting(disk, photo, tiny):
    def command(names):
        Path("photos").mkdir()
        for number, name in enumerate(names):
            photo.rotate(3 * number).save(f"photos/{name}.png")
        return (
            "segment",
            "photos",
            "--concepts",
            "dog, cat",
            "--model",
            tiny("clip"),
            "--neighbors",
            4,
        )

    return command


def count(folder):
    return len(list(Path(folder).glob("*.overlay.png")))


def test_harvest_and_evaluate_give_the_same_banks_and_figures(disk, tiny, anchors, cli):
    root = trees.voc(disk)[0]
    model = "--model", tiny("dino"), "--anchors", shutil.copy(anchors, "."), "--resolution", 48
    command = "evaluate", "voc", "--root", root, *model, "--harvest", "--save-masks"
    cli(*command, "--out", "one")
    run(*command, "--out", "ray", *ON_RAY)
    assert json.loads(Path("ray/results.json").read_text()) == json.loads(
        Path("one/results.json").read_text()
    )
    assert contents("ray/masks") == contents("one/masks")
    names = "--concepts", ",".join(f"class{n}" for n in range(21))
    by_masks = (
        "harvest",
        root / "JPEGImages",
        "--masks",
        root / "SegmentationClass",
        *names,
        *model[:2],
    )
    cli(*by_masks, "--out", "one/examples")
    run(*by_masks, "--out", "ray/examples", *ON_RAY)
    for name in "bank.safetensors", "examples":
        one, ray = (maviseg.PrototypeBank.load(f"{each}/{name}") for each in ("one", "ray"))
        assert torch.equal(one.sums, ray.sums) and one.images == ray.images > 1
    assert torch.equal(one.examples.vectors, ray.examples.vectors)


def test_a_killed_driver_resumes_and_keeps_a_correction(segmenting, cli):
    command = segmenting(f"slow{n}" for n in range(64))
    cli(*command, "--out", "one")
    driver = started(*command, "--out", "ray", *ON_RAY)
    until(lambda: count("ray") >= 8)
    kill_tree(driver)
    first = min(Path("ray").glob("*.overlay.png"), key=lambda path: path.stat().st_mtime)
    Image.new("P", (90, 67)).save(painted := Path("ray", first.name.replace(".overlay", "")))
    expected, done = contents("one") | {painted.name: painted.read_bytes()}, count("ray")
    said = run(*command, "--out", "ray", *ON_RAY, "--workers", 1)
    assert f"Segmented {64 - done} of 64" in said and "Kept 1" in said and done < 64
    assert contents("ray") == expected


def test_a_photograph_that_kills_its_workers_costs_no_other(segmenting):
    command = segmenting(["a", "b", "c", "d", "fatal", "g"])
    Path("photos/b.png").write_text("damaged")
    said = run(*command, "--out", "ray", *ON_RAY, status=1)
    assert "fatal.png: each worker" in said and "cannot read photos/b.png" in said
    assert count("ray") == 4 and said.count("\nerror:") == 2


def test_a_hung_worker_is_replaced(segmenting, cluster, monkeypatch):
    monkeypatch.setenv("MAVISEG_PATIENCE_SECONDS", "60")
    said = run(*segmenting(["a", "hung"]), "--out", "ray", *ON_RAY, "--workers", 1)
    assert "Segmented 2 of 2" in said and cluster.nodes[0].mark.with_name("hung").exists()


def test_a_worker_that_lacks_the_model_says_so(segmenting, cluster, tiny):
    command = segmenting(f"slow{n}" for n in range(200))
    said = run(
        *command, "--model", shutil.copytree(tiny("clip"), "own"), "--out", "ray", *ON_RAY, status=1
    )
    assert "lacks the model" in said


def test_a_killed_node_costs_only_time(segmenting, cluster, cli):
    command, node = segmenting(f"slow{n}" for n in range(80)), cluster.nodes[1]
    cli(*command, "--out", "one")
    node.mark.unlink(missing_ok=True)
    driver = started(*command, "--out", "ray", "--ray", "auto")
    until(node.mark.exists)
    time.sleep(0.5)
    kill_tree(node)
    assert count("ray") < 80
    said = said_by(driver)
    assert said.count("Segmented 80 of 80") == said.count("segmenting") == 1
    assert contents("ray") == contents("one")


def test_a_node_with_another_maviseg_is_refused(segmenting, cluster, tmp_path):
    (tmp_path / "maviseg").mkdir()
    (tmp_path / "maviseg/__init__.py").write_text('__version__ = "0.0.1"')
    node = cluster.add(path=tmp_path)
    said = run(*segmenting("a"), "--out", "ray", *ON_RAY, status=1)
    kill_tree(node)
    assert "has maviseg 0.0.1" in said and "Classes" not in said
