"""The CUDA extension's own source, built for the host over the stand-in runtime in host_cuda/."""

import ctypes
import importlib.util
import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import pybind11

ROOT = Path(__file__).parents[2]
_FIELDS = ["device", "stream", "failing_call", "idle", "calls", "current_device", "last_error"]


class State(ctypes.Structure):
    _fields_ = [(name, ctypes.c_long) for name in _FIELDS]


class HostExtension:
    placement = 3, 0x1234  # the device and stream on which work must arrive

    def __init__(self, idle=False):
        includes = [
            ROOT / "tests/gpu/host_cuda",
            pybind11.get_include(),
            sysconfig.get_path("include"),
        ]
        with tempfile.TemporaryDirectory() as folder:
            target = Path(folder, "_cuda.so")
            command = [
                os.environ.get("CXX", "c++"),
                *("-std=c++17", "-shared", "-fPIC", "-fvisibility=hidden"),
                *(["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []),
                *(f"-I{path}" for path in includes),
                *("-x", "c++", ROOT / "csrc/cuda/build_graph.cu", ROOT / "csrc/bindings/cuda.cpp"),
            ]
            subprocess.run([*command, "-o", target], check=True)
            spec = importlib.util.spec_from_file_location("host._cuda", target)
            self.module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(self.module)
            self.state = State.in_dll(ctypes.CDLL(target), "host_cuda_state")
        (self.state.device, self.state.stream), self.state.idle = self.placement, idle
