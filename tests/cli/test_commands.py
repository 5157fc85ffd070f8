import json
import re

import numpy as np
import pytest
import typer
from PIL import Image

import maviseg
from maviseg.cli.main import app
from maviseg.evaluation import benchmarks, experiments
from tests.support import data_path, run_python


def test_demo(cli, tmp_path):
    output = cli("demo", "--out", tmp_path / "demo.png")
    assert "diffuse" in output and "NASA" in output and " ms" in output
    assert Image.open(tmp_path / "demo.png").width > 3 * 512


def test_help_is_grouped_and_names_only_flags_that_exist(cli):
    for name, command in typer.main.get_command(app).commands.items():
        flags = {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}
        assert set(re.findall(r"--\w[\w-]*", cli(name, "--help"))) == flags - {
            each.opts[0] for each in command.params if each.param_type_name == "argument"
        } | {"--help"}
    sections = dict(re.findall(r"(?ms)^(\w[\w ]+):\n(.*?)(?=^\w|\Z)", cli("segment", "--help")))
    assert "--click" in sections["What to look for"] and "--alpha" in sections["Refinement"]
    assert "SigLIP" in sections["Model"].split("--resolution")[0]


def test_info(cli, monkeypatch):
    monkeypatch.setenv("MAVISEG_CPU_ISA", "portable")
    monkeypatch.setattr(
        "maviseg.backends.triton.cuda_extension.obstacle", lambda device: "of a test"
    )
    output = cli("info")
    assert "instruction set portable" in output and "torch operations, because of a test" in output


@pytest.mark.parametrize("kind", ["clip", "flux", "sd3"])
def test_segment_writes_what_the_library_gives(kind, segment, photos, photo, tiny, tmp_path):
    segment(photos, "--concepts", "dog, [red]é|cat", kind=kind)
    mask = Image.open(tmp_path / "out/a.png")
    expected = maviseg.Segmenter(tiny(kind), resolution=(64, 48))(photo, ["dog", "[red]é|cat"])
    assert mask.mode == "P" and np.array_equal(mask, expected.labels)
    labels = json.loads((tmp_path / "out/a.json").read_text("utf-8"))
    assert labels["labels"] == ["dog", "[red]é"] and sum(labels["pixels"]) == 90 * 67
    assert (tmp_path / "out/a.overlay.png").exists()


def test_one_bad_file_and_stems_that_collide(segment, photos, photo, tmp_path):
    for name in ("deeper/A.JPG", "a.overlay.webp", "a-2.tif"):
        photo.save(photos / name)
    (photos / "broken.jpg").write_text("not a picture")
    (photos / "notes.txt").write_text("passed over")
    output = segment(photos, "--concepts", "dog, cat", status=1)
    assert "broken.jpg" in output and "4 of 5" in output
    origins = {
        path.stem: json.loads(path.read_text())["input"]
        for path in (tmp_path / "out").glob("*.json")
    }
    assert len(set(origins.values())) == 4 and origins["a-2"].endswith("a-2.tif")
    assert len({path.name.lower() for path in (tmp_path / "out").iterdir()}) == 12


def test_inputs_are_never_overwritten(segment, photos):
    before = (photos / "a.png").read_bytes()
    assert "is an input" in segment(photos, "--concepts", "dog, cat", out=photos, status=1)
    assert (photos / "a.png").read_bytes() == before


def test_output_inside_the_input_folder_is_not_read_back(segment, photos):
    for _ in range(2):
        assert "1 of 1" in segment(photos, "--concepts", "dog, cat", out=photos / "masks")


def test_saved_capture_refines_to_the_same_mask(cli, segment, photos, anchors, tmp_path):
    segment(photos, "--anchors", anchors, "--background", "--save-captures", kind="dino")
    capture, image = tmp_path / "out/a.safetensors", photos / "a.png"
    cli("refine", capture, "--image", image, "--out", tmp_path / "again")
    assert (tmp_path / "again/a.png").read_bytes() == (tmp_path / "out/a.png").read_bytes()
    assert len(json.loads((tmp_path / "again/a.json").read_text())["labels"]) == 21


def test_clicks(segment, photos, tmp_path):
    segment(
        photos,
        "--click",
        "a:b:5,5",
        "--click",
        "rest: 80, 60",
        "--click",
        "a:b:40,9",
        "--iterations",
        0,
        kind="dino",
    )
    assert json.loads((tmp_path / "out/a.json").read_text())["labels"] == ["a:b", "rest"]
    assert np.array(Image.open(tmp_path / "out/a.png"))[[5, 60], [5, 80]].tolist() == [0, 1]


def test_a_click_that_loses_its_pixel_is_named(segment, photos):
    output = segment(
        photos, "--click", "a:5,5", "--click", "b:4,4", "--click", "c:80,60", kind="dino"
    )
    assert "b:4,4 went to a" in output or "a:5,5 went to b" in output


def test_edges_reach_the_mask(segment, photos, photo, tiny, tmp_path):
    segment(photos, "--click", "dog:20,20", "--click", "cat:70,50", "--edges", kind="dino")
    segmenter = maviseg.Segmenter(tiny("dino"), resolution=(64, 48))
    plain = segmenter(photo, clicks={"dog": [(20, 20)], "cat": [(70, 50)]}, edges=False)
    expected = maviseg.upsample_labels(plain.scores.transpose(2, 0, 1), photo)
    assert np.array_equal(Image.open(tmp_path / "out/a.png"), expected)
    assert (expected != plain.labels).any()


def test_refine_a_real_capture(cli, tmp_path):
    cli("refine", data_path("captures/flat.safetensors"), "--out", tmp_path)
    expected = maviseg.Capture.load(data_path("captures/flat.safetensors")).refine().argmax(1)
    assert np.array_equal(Image.open(tmp_path / "flat.png"), expected.reshape(64, 64))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "say what to look for"),
        (["--concepts", " , "], "concepts is empty"),
        (["--concepts", "a", "--click", "a:1,1"], "need a DINO model"),
        (["--click", "dog"], "NAME:X,Y"),
        (["--concepts-file", "absent.txt"], "absent.txt"),
        (["--concepts", "a,b", "--layers", "x"], "--layers"),
        (["--concepts", "a,b", "--bank", "absent"], "no such file"),
    ],
)
def test_mistakes_get_one_line(arguments, message, segment, photos):
    output = segment(photos, *arguments, status=1)
    assert message in output and len(output.splitlines()) == 1


def test_harvest_inspect_merge_and_use(cli, segment, tiny, photos, photo, tmp_path):
    photo.rotate(90).save(photos / "deeper/b.jpg")
    bank, model = tmp_path / "bank.safetensors", ("--model", tiny("clip"), "--resolution", "64x48")
    cli(
        "harvest",
        photos,
        *model,
        "--concepts",
        "dog, cat, hen, ox",
        "--leave-out",
        "ox",
        "--out",
        bank,
    )
    expected = maviseg.harvest(
        photos, maviseg.Segmenter(tiny("clip"), resolution=(64, 48)), "dog, cat, hen, ox"
    )
    assert np.array_equal(maviseg.PrototypeBank.load(bank).sums, expected.sums[:3])
    assert not bank.with_name("bank.safetensors.progress").exists()

    cli("merge", bank, bank, "--out", tmp_path / "twice")
    output = cli("inspect", tmp_path / "twice")
    assert all(
        text in output for text in ("from 4 images", "mean cosine", "effective rank", "closest")
    )
    assert "2 of 2" in segment(photos, "--concepts", "Cat, ox, dog", "--bank", bank)
    assert "harvested with kind 'clip'" in segment(
        photos, "--concepts", "cat, dog", "--bank", bank, kind="sd3", status=1
    )


def test_help_imports_no_torch():
    code = "import sys; sys.argv = ['maviseg', 'segment', '--help']\n"
    code += "from maviseg.cli.main import main\ntry: main()\nfinally: print('torch' in sys.modules)"
    output = run_python(code)
    assert "--concepts" in output and output.endswith("False\n")


def test_importing_the_package_registers_its_operators():
    assert "knn" in run_python("import maviseg, torch; print(torch.ops.maviseg.knn)")


def test_the_help_names_every_benchmark_and_experiment(cli):
    page = "".join(cli("evaluate", "--help").split())
    assert all(name in page for name in (*benchmarks.NAMES, *experiments.NAMES))
