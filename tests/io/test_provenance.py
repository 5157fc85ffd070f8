"""What a file says that it was made for, in today's form and in earlier releases'."""

import json
import os
from pathlib import Path

import pytest
import torch
from PIL import Image, PngImagePlugin

from maviseg.io import files, provenance

PICTURE, MASK = Image.new("RGB", (4, 3), "red"), Image.new("P", (4, 3))


def with_software(path, software):
    (info := PngImagePlugin.PngInfo()).add_text("Software", software)
    PICTURE.save(path, pnginfo=info)
    return path


def labels(folder, **fields):
    content = {"format": "maviseg.labels", "width": 4, "height": 3, **fields}
    (folder / "a.json").write_text(json.dumps(content))


def test_the_forms_that_stored_files_hold(tmp_path, monkeypatch):
    assert files.digest_of(b"abc") == "ba7816bf8f01cfea"
    assert json.loads(provenance.sealed_json({"b": (1,), "a": 2}))["digest"] == files.digest_of(
        b'{"a": 2, "b": [1]}'
    )
    assert provenance.inputs_digest([Path("/b/../é"), Path("/a")]) == files.digest_of(
        b"['/a', '/\\xe9']"
    )
    (tmp_path / "m.png").write_bytes(provenance.png_bytes(MASK, "mask"))
    assert Image.open(tmp_path / "m.png").info["Software"] == "maviseg mask"


def test_a_seal_breaks_when_the_picture_is_edited(tmp_path):
    path, purpose = tmp_path / "a.png", {"kind": "demo", "inputs": "é and more"}
    path.write_bytes(provenance.png_bytes(PICTURE, "demo", purpose))
    assert provenance.purpose_of(path) == purpose
    software = Image.open(path).info["Software"]
    Image.new("RGB", (4, 3)).save(path)
    assert provenance.purpose_of(path) is None and not provenance.is_our_picture(path)
    info = PngImagePlugin.PngInfo()
    info.add_text("Software", software)
    Image.new("RGB", (4, 3)).save(path, pnginfo=info)
    assert provenance.purpose_of(path) is None and provenance.is_our_picture(path)


@pytest.mark.parametrize(
    ("software", "purpose"),
    [
        ("Matplotlib version3.9", {"kind": "plot", "inputs": None}),
        ("maviseg demo", {"kind": "demo", "inputs": None}),
        ("maviseg plot voc 12ab", {"kind": "plot", "inputs": "voc 12ab"}),
        ("maviseg demo {damaged", None),
        ("GIMP 2.10", None),
    ],
)
def test_pictures_without_a_seal(software, purpose, tmp_path):
    assert provenance.purpose_of(with_software(tmp_path / "a.png", software)) == purpose


@pytest.mark.parametrize("weights", [{}, {"weights": "ab-01"}])
def test_results(weights, tmp_path):
    settings, path = {"source": {"model": "m", **weights}}, tmp_path / "results.json"
    content = {"format": "maviseg.results", "benchmark": "voc", "settings": settings}
    for form in (provenance.sealed_json, files.json_bytes):
        path.write_bytes(form(content))
        assert provenance.purpose_of(path) == {"kind": "results", "inputs": "voc m", **weights}
    assert provenance.intact_json(path, "maviseg.labels") is None
    for damaged in (provenance.sealed_json(content).replace(b"voc", b"ade"), b"[]", b"{"):
        path.write_bytes(damaged)
        assert provenance.purpose_of(path) is None


def test_a_bank(tmp_path):
    fields = {"concepts": ["Sofa", "dog"], "source": {"kind": "dino"}, "settings": {"fraction": 1}}
    expected = {"kind": "bank", "concepts": ["dog", "sofa"], "source": {"kind": "dino"}}
    path, tensors = tmp_path / "bank", {"sums": torch.zeros(2)}
    files.save_tensors(path, "bank", 1, tensors, **fields, origin="in", options={"pool": 3})
    assert provenance.purpose_of(path) == expected | {"inputs": "in", "fraction": 1, "pool": 3}
    files.save_tensors(path, "bank", 1, tensors, **fields)
    assert provenance.purpose_of(path) == expected | {"inputs": None, "fraction": 1}
    files.save_tensors(path, "capture", 1, tensors, **fields)
    assert provenance.purpose_of(path) is None


def test_labels_vouch_for_the_files_that_they_list(tmp_path):
    MASK.save(mask := tmp_path / "a.png")
    own = files.digest_of(mask)
    ours = {"kind": "segmentation", "input": os.path.realpath(tmp_path / "../in.jpg")}
    for fields, expected in [
        ({"files": {".png": [own]}}, ours),
        ({"files": {".png": ["other"]}, "replacing": {".png": own}}, ours),
        ({"files": {".png": ["other", own]}}, None),
        ({"files": {".overlay.png": [own]}}, None),
    ]:
        labels(tmp_path, input_from_here="../in.jpg", **fields)
        assert provenance.purpose_of(mask) == expected
        assert provenance.is_our_picture(mask) == bool(expected)
        assert provenance.purpose_of(tmp_path / "a.json") == ours


@pytest.mark.parametrize(
    ("name", "mode", "size", "ours"),
    [
        ("a.png", "P", (4, 3), True),
        ("a.png", "I;16", (4, 3), True),
        ("a.png", "RGB", (4, 3), False),
        ("a.png", "P", (3, 4), False),
        ("a.overlay.png", "RGB", (4, 4), True),
        ("a.overlay.png", "RGB", (4, 3), False),
        ("a.overlay.png", "RGB", (3, 9), False),
    ],
)
def test_labels_that_list_no_files_go_by_form(name, mode, size, ours, tmp_path):
    labels(tmp_path, input="/in.jpg")
    Image.new(mode, size).save(tmp_path / name)
    assert bool(provenance.purpose_of(tmp_path / name)) == ours


def test_labels_that_name_their_input_as_it_was_typed(tmp_path, monkeypatch):
    (out := tmp_path / "work/out").mkdir(parents=True)
    (tmp_path / "elsewhere").mkdir()
    for kind, name in [("capture", "a"), ("scores", "a.scores"), ("bank", "a")]:
        labels(out, input="/in.jpg")
        files.save_tensors(path := out / f"{name}.safetensors", kind, 1, {"x": torch.ones(1)})
        assert provenance.purpose_of(path) == (
            None if kind == "bank" else {"kind": "segmentation", "input": "/in.jpg"}
        )
    labels(out, input="in.jpg")
    for directory, expected in ("work", str(out.resolve().parent / "in.jpg")), ("elsewhere", None):
        monkeypatch.chdir(tmp_path / directory)
        assert provenance.purpose_of(out / "a.json")["input"] == expected
