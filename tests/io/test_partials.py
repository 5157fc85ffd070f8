"""What an interrupted write leaves behind, and who removes it."""

import os
import signal
import subprocess
import sys
import time

import pytest

from maviseg.io import files, partials
from tests.support import ROOT

# It imports the one module by its file, since the package would bring torch.
WRITER = """
import runpy, sys, threading, time
from pathlib import Path
partials = runpy.run_path("maviseg/io/partials.py")
def write():
    with partials["inside"](Path(sys.argv[1])) as file, partials["inside"](file.parent) as folder:
        file.write_text("half"), (folder / "inner").mkdir(parents=True)
        print(flush=True), time.sleep(60)
if sys.argv[2] == "main":
    write()
with partials["removed_on_termination"]():
    (thread := threading.Thread(target=write)).start(), thread.join()
"""


@pytest.fixture
def writer(tmp_path):
    started = []

    def start(thread="main"):
        command = [sys.executable, "-c", WRITER, tmp_path, thread]
        started.append(process := subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE))
        process.stdout.readline()
        assert len(list(tmp_path.glob(".*.partial"))) == 2
        return process

    yield start
    for process in started:
        process.kill(), process.communicate()


@pytest.mark.parametrize("thread", ["main", "other"])
def test_a_terminated_process_removes_its_own(thread, writer, tmp_path):
    (process := writer(thread)).terminate()
    assert process.wait(10) == -signal.SIGTERM and not any(tmp_path.iterdir())


def test_the_next_write_removes_a_killed_processs_and_no_living_ones(writer, tmp_path):
    process = writer()
    partials.remove_abandoned(tmp_path)
    assert len(list(tmp_path.iterdir())) == 2
    process.kill(), process.wait()
    partials._next_look.clear()  # as in a new process
    files.write_atomically(tmp_path / "next", b"")
    assert [path.name for path in tmp_path.iterdir()] == ["next"]


def test_this_processs_own_stay_while_they_are_in_use(tmp_path):
    with partials.inside(tmp_path) as partial:
        partial.touch()
        partials.remove_abandoned(tmp_path / "../" / tmp_path.name)
        assert partial.exists()
    partial.touch()  # as an earlier process with this number would leave it
    partials.remove_abandoned(tmp_path)
    assert not partial.exists()


def test_another_machines_go_only_when_old_and_other_peoples_never(tmp_path):
    ours = [f".00000000-999999999-{'a' * 32}.partial", f".{'b' * 32}.partial"]
    theirs = [".download.partial", f"{'c' * 32}.partial", f".{'d' * 32}.partial.txt"]
    for age, left in (3000, ours + theirs), (4000, theirs):
        for name in ours + theirs:
            (tmp_path / name).touch()
            os.utime(tmp_path / name, (time.time() - age,) * 2)
        partials.remove_abandoned(tmp_path)
        assert {path.name for path in tmp_path.iterdir()} == set(left)


@pytest.mark.parametrize("own", [signal.SIG_DFL, signal.SIG_IGN, print])
def test_a_programs_own_handler_is_left_as_it_was(own, tmp_path):
    before = signal.signal(signal.SIGTERM, own)
    try:
        with partials.inside(tmp_path):
            assert (signal.getsignal(signal.SIGTERM) == own) == (own != signal.SIG_DFL)
        assert signal.getsignal(signal.SIGTERM) == own
    finally:
        signal.signal(signal.SIGTERM, before)
