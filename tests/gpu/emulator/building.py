"""Builds the emulator's native parts on first use, under build/emulator."""

import hashlib
import shutil
import subprocess
from pathlib import Path

from filelock import FileLock

from tests.support import ROOT

NATIVE = Path(__file__).with_name("native")


def built(name, sources, commands):
    """The folder in which the commands have run, on the sources as they are now."""
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(sources))))
    digest.update(repr(commands).encode())
    folder = ROOT / "build/emulator" / f"{name}-{digest.hexdigest()[:12]}"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):
        if not folder.exists():
            unfinished = folder.with_suffix(".unfinished")
            shutil.rmtree(unfinished, ignore_errors=True)
            unfinished.mkdir()
            for command in commands:
                subprocess.run(command, check=True, cwd=unfinished)
            unfinished.rename(folder)
    return folder
