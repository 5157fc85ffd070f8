"""A pytest plug-in that adds each run to one JSON file, for a user to send us: --report FILE"""

import importlib.metadata
import json
import platform
import re
from pathlib import Path

import torch

from maviseg.backends import cpu
from maviseg.backends.triton import cuda_extension
from maviseg.io import files

FORMAT, VERSION = "maviseg.report", 1
_PACKAGES = {"maviseg", "torch", "triton", "numpy", "scipy", "faiss-cpu", "scikit-learn"}


def machine():
    listing = Path("/proc/cpuinfo")
    named = listing.exists() and re.search(r"model name\s*: (.*)", listing.read_text())
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    installed = {each.name.lower(): each.version for each in importlib.metadata.distributions()}
    return {
        "processor": named[1] if named else platform.machine(),
        "instruction_set": cpu.instruction_set(),
        "threads": torch.get_num_threads(),
        "gpus": [
            {
                "name": torch.cuda.get_device_name(gpu),
                "capability": torch.cuda.get_device_capability(gpu),
                "cuda_extension": cuda_extension.obstacle(gpu) or "runs",
            }
            for gpu in gpus
        ],
        "versions": {name: installed.get(name) for name in sorted(_PACKAGES)}
        | {"python": platform.python_version(), "cuda": torch.version.cuda or torch.version.hip},
    }


class Reporter:
    def __init__(self, path, section):
        self._path, self._section, self._results = path, section, {}
        self._content = json.loads(path.read_text("utf-8")) if path.exists() else {"format": FORMAT}
        if not isinstance(self._content, dict) or self._content.get("format") != FORMAT:
            raise ValueError(f"{path} is not a maviseg report; choose another --report")

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or not report.passed:
            result = {"outcome": report.outcome, "seconds": round(report.duration, 3)}
            if report.failed:
                result["error"] = report.longreprtext[-2000:]
            self._results[report.nodeid] = result | dict(report.user_properties)

    def pytest_terminal_summary(self, terminalreporter):
        run = {"machine": machine(), "results": self._results}
        files.write_json(self._path, self._content | {"version": VERSION, self._section: run})
        terminalreporter.write_line(f"Wrote the {self._section} to {self._path}")


def pytest_addoption(parser):
    parser.addoption(
        "--report", type=Path, help="Add this run's machine and results to a JSON file."
    )


def pytest_configure(config):
    if path := config.getoption("report"):
        section = "benchmarks" if config.getoption("benchmark_only", False) else "tests"
        config.pluginmanager.register(Reporter(path, section))
