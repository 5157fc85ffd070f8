"""Runs each step in a process of its own, since a GPU's fault spoils all that follows it in one."""

import argparse
import collections
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from bench.gpu_report import building
from bench.gpu_report.building import ROOT
from bench.gpu_report.document import Document
from bench.gpu_report.findings import MARK

# Each one's title, and its share of the time. What a step doesn't use goes to the next.
STEPS = {
    "building": ("The machine and the build", 20),
    "accuracy": ("Every stage against float64", 17),
    "timing": ("Time and memory", 17),
    "kernels": ("Where the time goes", 3),
    "masks": ("Whole jobs against the CPU's masks", 16),
    "models": ("The models' precision and batches", 10),
    "flux": ("The FLUX capture", 8),
    "tiles": ("Tile sizes", 13),
    "sanitizer": ("compute-sanitizer", 9),
}
_LINES_OF_A_CRASH = 12


def parse(arguments):
    parser = argparse.ArgumentParser("python -m bench.gpu_report", description=building.PURPOSE)
    add = parser.add_argument
    add("--out", type=Path, help="The report's file; by default gpu-report-DATE-TIME.md.")
    add("--capture", type=Path, action="append", default=[], help="Also run on this capture.")
    add("--steps", nargs="+", choices=STEPS, default=list(STEPS), help="Run only these.")
    add("--minutes", type=float, help="Stop after this long; by default 9.5.")
    add("--rehearse", choices=["small", "real"], help="Run on an emulated GPU, at these sizes.")
    add("--hide", action="append", default=[], metavar="PACKAGE", help="Run as if without it.")
    options = parser.parse_args(arguments)
    options.out = options.out or Path(time.strftime("gpu-report-%Y%m%d-%H%M%S.md"))
    if options.out.exists() and not Document.is_one(options.out):
        parser.error(f"{options.out} is not a GPU report; choose another --out")
    if missing := [str(path) for path in options.capture if not path.is_file()]:
        parser.error(f"there is no capture {', '.join(missing)}")
    if options.minutes is None:
        options.minutes = 240 if options.rehearse else 9.5
    return options


def command_for(step, options):
    flags = [f"--capture={path.resolve()}" for path in options.capture]
    flags += [f"--hide={name}" for name in options.hide]
    flags += [f"--rehearse={options.rehearse}"] if options.rehearse else []
    return [sys.executable, "-m", "bench.gpu_report.step", step, *flags]


def _stop(process):
    """With its compilers, and anything else that it has started."""
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


def run_step(command, folder, seconds, document):
    """`folder` comes first on the path, so its maviseg is the one that runs."""
    paths = [folder, ROOT, ROOT / "kernels", *filter(None, [os.environ.get("PYTHONPATH")])]
    others, deadline = collections.deque(maxlen=_LINES_OF_A_CRASH), time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"TMPDIR": scratch, "MAVISEG_CACHE_DIR": scratch}
        environment |= {"PYTHONPATH": os.pathsep.join(map(str, paths)), "HF_HUB_OFFLINE": "1"}
        environment.pop("TRITON_INTERPRET", None)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "errors": "replace"}
        with subprocess.Popen(
            command, cwd=folder, env=environment, start_new_session=True, **pipes
        ) as process:
            (timer := threading.Timer(seconds, _stop, [process])).start()
            try:
                for line in process.stdout:
                    other, _, finding = line.partition(MARK)
                    others.append(other)
                    if finding.endswith("\n"):
                        document.add_json(finding)
                process.wait()
            finally:
                timer.cancel()
                _stop(process)
    if process.returncode and time.monotonic() >= deadline:
        cause = f"its {seconds:.0f} s ran out. Give it more with --steps or --minutes"
        document.add("failure", f"The rest of this step was cut off: {cause}")
    elif process.returncode:
        document.add("failure", f"It ended with status {process.returncode}", "".join(others))


def main(arguments=None):
    options = parse(arguments)
    chosen = {name: each for name, each in STEPS.items() if name in options.steps}
    document = Document(options.out, [title for title, _ in chosen.values()], options.rehearse)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the step is stopped too
    start, shares, passed = time.monotonic(), sum(share for _, share in chosen.values()), 0
    for name, (title, share) in chosen.items():
        passed += share
        seconds = start + 60 * options.minutes * passed / shares - time.monotonic()
        folder = ROOT if name == "building" else building.newest_build()
        with document.section(title):
            run_step(command_for(name, options), folder, max(seconds, 0), document)
        if document.is_hopeless:
            break
    print(f"\nWrote {options.out}. Failures: {document.failures}.")
    return int(document.failures > 0)


if __name__ == "__main__":
    sys.exit(main())
