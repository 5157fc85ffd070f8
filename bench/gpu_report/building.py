"""Builds a copy of the package for this GPU. The installed one is left as it is."""

import importlib.util
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

from bench.gpu_report import findings

PURPOSE = "Builds maviseg for this GPU, holds it to float64, and times it."
ROOT = Path(__file__).resolve().parents[2]
_BUILD = ROOT / "build/gpu-report"
_TOOLS = "setuptools", "pybind11", "ninja"


def newest_build():
    """The folder to import maviseg from. The copy serves only if no source has changed since."""
    if not (built := _BUILD / "lib/built").exists():
        return ROOT
    sources = (ROOT / name for name in ("maviseg", "kernels", "csrc"))
    files = (path for each in sources for path in each.rglob("*.*") if path.suffix != ".pyc")
    changed = max(path.stat().st_mtime for path in files) > built.stat().st_mtime
    return ROOT if changed else built.parent


def _version(name):
    try:
        return importlib.import_module(name).__version__
    except Exception as error:
        return "missing" if isinstance(error, ImportError) else findings.cause_of(error)


def _output_of(*command):
    if not shutil.which(command[0]):
        return "missing"
    return subprocess.run(command, capture_output=True, text=True).stdout.strip() or "unknown"


def _describe(gpu):
    import torch

    driver = "nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader", "--id=0"
    facts = gpu | {
        "driver": _output_of(*driver),
        "CPU threads": torch.get_num_threads(),
        "Python": platform.python_version(),
        "CUDA, as torch was built": torch.version.cuda or torch.version.hip or "none",
        **{name: _version(name) for name in ("torch", "triton", "transformers", "diffusers")},
        "commit": _output_of("git", "describe", "--always", "--dirty"),
    }
    for name, value in facts.items():
        findings.row("The machine:", {"what": name, "is": value})


def _build(capability):
    """Returns what the compilers said, if they failed."""
    command = [sys.executable, "setup.py", "build", "--build-base", _BUILD]
    environment = os.environ | {"TORCH_CUDA_ARCH_LIST": capability}
    done = subprocess.run(
        [*command, "--build-lib", _BUILD / "lib"],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    return done.stdout[-2000:] if done.returncode or "nvcc failed" in done.stdout else None


def run(options):
    import torch

    capability = "{}.{}".format(*(9, 0) if options.rehearse else torch.cuda.get_device_capability())
    name = "emulated" if options.rehearse else torch.cuda.get_device_name()
    _describe({"GPU": name, "compute capability": capability})
    shutil.rmtree(_BUILD / "lib", ignore_errors=True)
    instead = "The other steps use the extensions that `pip install -e .` has built, if it has"
    if missing := [name for name in _TOOLS if not importlib.util.find_spec(name)]:
        return findings.left_out(f"The build needs {' and '.join(missing)}. {instead}")
    complaint = _build(capability)
    built = {path.name.partition(".")[0] for path in (_BUILD / "lib/maviseg").glob("*.so")}
    if "_cpu" not in built:
        return findings.failure(f"The build stopped. {instead}", complaint)
    (_BUILD / "lib/built").touch()
    if complaint:
        findings.failure("nvcc could not build the CUDA extension", complaint)
    elif "_cuda" in built:
        findings.note(f"The CPU kernels were built, and the CUDA extension for {capability}")
    else:
        findings.left_out("The CUDA extension needs nvcc, so torch operations build the graph")
