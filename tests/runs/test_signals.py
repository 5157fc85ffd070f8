"""The real commands, ended by a signal while their outputs are half made."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.exporting.folders import write_mixed_folder

# The signal comes as the given file is about to be put in place.
SIGNALLED = """
import os, sys, time
from pathlib import Path
from maviseg.cli.main import main

def doomed(partial, target, replace=Path.replace):
    if target.name == sys.argv[2]:
        os.kill(os.getpid(), int(sys.argv[1]))
        time.sleep(60)
    return replace(partial, target)

Path.replace = doomed
main(sys.argv[3:])
"""


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.fixture(params=["segment", "export"])
def command(request, tiny, photos, photo, tmp_path, monkeypatch):
    """Its arguments but for the folder to write, and a file from the middle of its work."""
    monkeypatch.chdir(tmp_path)
    if request.param == "export":
        write_mixed_folder()
        return ["export", "masks", "--format", "yolo", "--out"], "a.txt"
    photo.save(photos / "b.png"), photo.save(photos / "c.png")
    words = "--concepts", "dog, cat", "--model", tiny("clip")
    return ["segment", photos, *words, "--out"], "b.overlay.png"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the name a belongs")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=lambda each: each.name)
def test_the_next_run_leaves_what_a_whole_one_does(number, command, cli):
    arguments, doomed = command
    cli(*arguments, "out")
    whole = contents(Path("out").rename("whole"))
    given = map(str, [int(number), doomed, *arguments, "out"])
    status = subprocess.run([sys.executable, "-c", SIGNALLED, *given]).returncode
    assert status == (-number if number == signal.SIGKILL else 128 + number)
    left = list(Path("out").glob("*.partial"))
    assert bool(left) == (number == signal.SIGKILL)
    for path in left:
        os.utime(path, (0, 0))  # as a day later
    cli(*arguments, "out")
    assert contents("out") == whole and not any(Path("out").rglob("*.partial"))
