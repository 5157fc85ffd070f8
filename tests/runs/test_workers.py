"""A job as a worker gets it, and the flags for Ray, with no Ray."""

import importlib.util
import pickle
import shutil
import subprocess
import sys

import pytest

from maviseg.pipeline.query import Query
from maviseg.runs.jobs import Runner, Task, Worker
from maviseg.runs.portable import PortableSegmenter
from maviseg.runs.segmenting import Order, Segmenting
from tests.tiny_models import altered, fine_tuned


def test_a_worker_gives_the_same_files_from_bytes_alone(photos, tiny, anchors, tmp_path):
    model = shutil.copytree(tiny("dino"), tmp_path / "model")
    job = Segmenting(PortableSegmenter(str(model), anchors=anchors), Query("dog, cat"), {})
    task = Task(7, (photos / "a.png",), Order(None, False))
    ((number, expected),) = Runner().map(job, [task])
    pickled, inputs = pickle.dumps(job), [task.loaded([(photos / "a.png").read_bytes()])]
    anchors.unlink(), shutil.rmtree(photos)
    assert number == 7 and Worker(pickled)(inputs).opened() == [expected]
    assert len(pickled) < 20_000
    shutil.rmtree(model)
    assert "lacks the model" in Worker(pickled)(inputs).stopped
    altered(tiny("dino"), model, fine_tuned)
    with pytest.raises(OSError, match="differs from this machine's in weights"):
        Worker(pickled)(inputs).opened()


def test_mistakes_get_one_line(segment, photos, monkeypatch):
    def says(message, *arguments, **options):
        output = segment(*arguments, "--concepts", "dog", status=1, **options)
        assert output.count("error:") == 1 and message in output.splitlines()[-1]

    says("--workers needs --ray", photos, "--workers", 2)
    says("--out must be on this machine", photos, out="s3://bucket/masks")
    says("not https://", "https://example.invalid/a.png")
    says("give s3://BUCKET/FOLDER", "s3://key:secret@bucket/photos")
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    says('pip install -e ".[ray]"', photos, "--ray", "local")
    says('pip install -e ".[ray]"', "s3://bucket/photos")
    monkeypatch.setenv("WORLD_SIZE", "2")
    says("not both", photos, "--ray", "local")


def test_no_command_imports_ray():
    imports = "import sys, maviseg.cli.segment, maviseg.cli.harvest, maviseg.cli.evaluate"
    subprocess.run([sys.executable, "-c", f"{imports}; sys.exit('ray' in sys.modules)"], check=True)


def test_a_folder_whose_name_ends_in_a_colon_is_no_address(segment, photos, monkeypatch):
    monkeypatch.chdir(photos.parent)
    assert "Segmented 1 of 1" in segment(photos.rename("day1:"), "--concepts", "dog, cat")
