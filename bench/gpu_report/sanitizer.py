"""Runs NVIDIA's checks of memory, races and barriers on small cases."""

import os
import shutil
import subprocess
import sys

from bench.gpu_report import findings
from bench.gpu_report.small_cases import FINISHED

TOOLS = "memcheck", "racecheck", "synccheck"


def _program():
    homes = filter(None, [os.environ.get("CUDA_HOME"), "/usr/local/cuda"])
    places = ["compute-sanitizer", *(f"{home}/bin/compute-sanitizer" for home in homes)]
    return next(filter(None, map(shutil.which, places)), None)


def _commands(rehearse):
    cases = [sys.executable, "-m", "bench.gpu_report.step", "small_cases"]
    if rehearse:  # the real one can't start without a driver
        return {"the emulator's checks": [*cases, f"--rehearse={rehearse}"]}
    flags, program = ["--error-exitcode=9", "--print-limit=5"], _program()
    return {tool: [program, f"--tool={tool}", *flags, *cases] for tool in TOOLS if program}


def run(options):
    if not (commands := _commands(options.rehearse)):
        return findings.left_out("compute-sanitizer isn't on the PATH, or in CUDA_HOME")
    # torch's allocator would hide an overrun within one of its large blocks.
    environment = os.environ | {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"}
    for tool, command in commands.items():
        done = subprocess.run(
            command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        if "Device not supported" in done.stdout:
            return findings.left_out("compute-sanitizer says that it doesn't support this device")
        clean = done.returncode == 0 and FINISHED in done.stdout
        findings.row(
            "On small cases:", {"tool": tool, "found": "nothing" if clean else "**faults**"}
        )
        if not clean:
            output = done.stdout.replace(findings.MARK, "")[:3000]
            findings.failure(f"{tool} ended with status {done.returncode}", output)
