"""The GPU report's bookkeeping. `make rehearse-gpu` runs its steps."""

import sys
from types import SimpleNamespace

import pytest

from bench.gpu_report import __main__ as runner
from bench.gpu_report import sanitizer
from bench.gpu_report.small_cases import FINISHED
from tests.support import run_python

FINDS = "from bench.gpu_report import findings as f; f.row('Table:', {'time': '1.5 ms'})\n"


@pytest.fixture
def report(tmp_path, monkeypatch):
    """report(step=code, ...) runs that code as those steps, and gives the status and the text."""
    monkeypatch.setattr(runner.signal, "signal", lambda *_: None)

    def run(*flags, **steps):
        commands = {name: [sys.executable, "-c", FINDS + code] for name, code in steps.items()}
        monkeypatch.setattr(runner, "command_for", lambda step, _: commands[step])
        status = runner.main(["--out", str(tmp_path / "r.md"), *flags, "--steps", *steps])
        return status, (tmp_path / "r.md").read_text("utf-8")

    return run


def test_a_step_that_fails_crashes_or_hangs_keeps_its_rows_and_the_rest_go_on(report):
    status, text = report(
        "--minutes=0.1",
        accuracy="with f.attempt('a case'): 1 / 0\nf.note('Went on')",
        timing="import os; print('an illegal access', flush=True); os._exit(7)",
        masks="import subprocess; subprocess.run(['sleep', '600'])",
        flux="f.left_out('It needs diffusers')",
    )
    assert status == 1 and text.count("| 1.5 ms |") == 4
    expected = "a case: ZeroDivisionError", "Went on", "status 7", "    an illegal access"
    assert all(each in text for each in (*expected, "cut off", "**Left out.** It needs diffusers."))


def test_the_file_is_whole_while_a_step_runs(report, tmp_path):
    watching = f"""
import pathlib, time
while '1.5 ms' not in (text := pathlib.Path({str(tmp_path / "r.md")!r}).read_text()):
    time.sleep(0.01)
assert 'was stopped during this step' in text and 'Not reached' in text
"""
    assert report(accuracy=watching, tiles="")[0] == 0


def test_a_rehearsal_shows_no_time(report):
    status, text = report("--rehearse=small", timing="")
    assert status == 0 and "a rehearsal" in text and "1.5" not in text


def test_with_no_gpu_it_says_so_once(tmp_path, monkeypatch):
    monkeypatch.setattr(runner.signal, "signal", lambda *_: None)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert runner.main(["--out", str(tmp_path / "r.md")]) == 1
    assert (tmp_path / "r.md").read_text("utf-8").count("sees no GPU") == 1


def test_another_file_is_not_replaced(report, tmp_path):
    (tmp_path / "r.md").write_text("notes")
    with pytest.raises(SystemExit):
        report(timing="")
    assert (tmp_path / "r.md").read_text() == "notes"


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        (f"echo {FINISHED}", ['"nothing"'] * 3),
        (f'echo {FINISHED}; [ "$1" != --tool=racecheck ]', ["racecheck ended with status 1"]),
        ("true", ["memcheck ended with status 0"]),  # as when the program dies before any call
        ("echo Device not supported; exit 9", ["left out"]),
    ],
)
def test_what_the_sanitizer_says(script, expected, tmp_path, monkeypatch, capfd):
    (program := tmp_path / "compute-sanitizer").write_text(f"#!/bin/sh\n{script}\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    sanitizer.run(SimpleNamespace(rehearse=None))
    output = capfd.readouterr().out
    assert all(output.count(each) == expected.count(each) for each in expected)


def test_it_needs_no_extra_and_the_benchmarks_are_collected_without_diffusers():
    output = run_python("""
import sys, pytest
sys.modules["diffusers"] = None
extras = "scipy", "hypothesis", "typer", "cv2", "skimage", "sklearn", "faiss", "pytest_benchmark"
sys.modules |= dict.fromkeys(extras)
from bench.gpu_report import accuracy, building, flux, kernels, masks, models, sanitizer, timing
from tests import tiny_models
list(map(sys.modules.pop, extras))
print("status", int(pytest.main(["bench", "--collect-only", "-q"])))
""")
    assert "status 0" in output
