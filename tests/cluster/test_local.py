"""A Ray that the command starts, photographs in S3, and the guide's example."""

import io
import json
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import maviseg
from maviseg.common.defaults import FEATURES_MODEL, WORDS_MODEL
from tests.cluster.nodes import said_by, started
from tests.doc_examples import ON_RAY, examples_of
from tests.review.discs import contents

pytestmark = pytest.mark.ray
KEYS = [*(f"{n}.png" for n in range(8)), "day 2/0.png", "a+b %20?#é.png"]


@pytest.fixture
def photos(bucket, photo, tmp_path, monkeypatch, set_threads):
    """The same in S3 and on the disk."""
    set_threads(1)
    monkeypatch.chdir(tmp_path)
    for number, key in enumerate(KEYS):
        (path := Path("photos", key)).parent.mkdir(exist_ok=True)
        photo.rotate(9 * number).save(path)
        bucket(f"photos/{key}", path.read_bytes())
    for key in "photos/notes.txt", "photos/.hidden.png", "photos2/a.png":
        bucket(key, b"no photograph")


def masks_in(folder):
    return {name: each for name, each in contents(folder).items() if name.endswith(".png")}


def listening(process):
    """The addresses that anything in this network listens on, until the process ends."""
    import psutil

    seen = set()
    while process.poll() is None:
        sockets = psutil.net_connections("inet")
        seen |= {each.laddr for each in sockets if each.status == psutil.CONN_LISTEN}
        time.sleep(0.5)
    return seen


def test_from_s3_on_a_ray_that_listens_only_on_loopback(photos, tiny, cli):
    # An address that Ray would take for this machine's own. It still leads nowhere.
    for change in "address add 192.0.2.1/24 dev lo", "route add default dev lo src 192.0.2.1":
        subprocess.run(["ip", *change.split()], check=True)
    flags = (
        "--concepts",
        "dog, cat",
        "--model",
        tiny("clip"),
        "--neighbors",
        4,
        "--harvest",
        "--cutout",
    )
    cli("segment", "photos", *flags, "--out", "one")
    driver = started(
        "segment", "s3://bucket/photos/", *flags, "--out", "ray", "--ray", "local", "--workers", 2
    )
    addresses = listening(driver)
    for change in "route del default", "address del 192.0.2.1/24 dev lo":
        subprocess.run(["ip", *change.split()], check=True)
    said = said_by(driver)
    assert "Segmented 10 of 10" in said and masks_in("ray") == masks_in("one")
    assert "Ray" not in said and "ray_" not in said, said
    assert len(addresses) > 4 and all(each.ip.endswith("127.0.0.1") for each in addresses), (
        addresses
    )
    cli("export", "ray", "--format", "coco", "--out", "coco.json")
    names = [each["file_name"] for each in json.loads(Path("coco.json").read_text())["images"]]
    assert sorted(names) == sorted(KEYS)


def test_s3_needs_no_ray_and_a_replaced_object_is_done_again(photos, bucket, photo, tiny, cli):
    flags = "--concepts", "dog, cat", "--model", tiny("clip")
    command = "segment", "s3://bucket/photos", *flags, "--out", "masks", "--skip-done"
    program = "import sys; sys.modules['ray'] = None; from maviseg.cli.main import main; main()"
    subprocess.run([sys.executable, "-c", program, *map(str, command)], check=True)
    assert json.loads(Path("masks/0.json").read_text())["input"] == "s3://bucket/photos/0.png"
    for folder, out in ("photos", "one"), ("s3://bucket/photos", "s3"):
        cli("harvest", folder, *flags, "--out", out)
    assert torch.equal(*(maviseg.PrototypeBank.load(out).sums for out in ("one", "s3")))
    photo.resize((40, 40)).save(file := io.BytesIO(), "PNG")
    bucket("photos/3.png", file.getvalue())
    assert "Segmented 1 of 10" in cli(*command)
    assert "no such bucket" in cli("segment", "s3://bucket/absent", *command[2:], status=1)
    assert "cannot read s3://bucket/photos2/a.png" in cli(
        "segment", "s3://bucket/photos2", *command[2:], status=1
    )


def test_an_address_that_does_not_answer(photos):
    command = "segment", "photos", "--concepts", "dog", "--out", "masks", "--ray"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        addresses = "auto", "127.0.0.1:1", f"127.0.0.1:{silent.getsockname()[1]}"
        for process in [started(*command, address) for address in addresses]:
            assert "error: cannot join the Ray at" in said_by(process, 1)


def test_the_guides_example(photos, tiny):
    for name, kind in (WORDS_MODEL, "siglip"), (FEATURES_MODEL, "dino"):
        Path(name).parent.mkdir()
        Path(name).symlink_to(tiny(kind))
    start = "import ray; ray.init('local', include_dashboard=False)\n"
    end = "\nimport json; json.dump(shares, open('shares.json', 'w'))"
    subprocess.run([sys.executable, "-c", start + examples_of(ON_RAY)[0] + end], check=True)
    shares, segmenter = json.loads(Path("shares.json").read_text()), maviseg.Segmenter()
    assert len(shares) == len(KEYS)
    for row in shares:
        assert row["dog"] == pytest.approx((segmenter(row["path"], "dog, sofa").labels == 1).mean())


@pytest.mark.parametrize(
    ("nodes", "asked", "expected"),
    [
        ([{"CPU": 2}], (None, None), (1, 2, 0)),
        ([{"CPU": 64}, {"CPU": 6}], (None, None), (17, 4, 0)),
        ([{"CPU": 8}], (4, None), (4, 2, 0)),
        ([{"CPU": 1}, {"CPU": 24, "GPU": 8}], (None, None), (8, 3, 1)),
        ([{"CPU": 8, "GPU": 1}], (None, "cpu"), (2, 4, 0)),
        ([], (5, "cuda"), (5, 4, 1)),
    ],
)
def test_how_many_workers_there_are_and_what_each_gets(nodes, asked, expected):
    from maviseg.runs.on_ray import pool_for

    assert pool_for(nodes, *asked) == expected
