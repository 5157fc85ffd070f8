"""The CUDA extension, bindings and host code included, linked to native/cuda_runtime.cpp."""

import ctypes
import importlib.util
import shutil
import sysconfig

import pybind11

from tests.gpu.emulator.building import NATIVE, built
from tests.support import ROOT

_ON_LAUNCH = ctypes.CFUNCTYPE(
    None, ctypes.c_char_p, ctypes.c_uint, ctypes.c_uint, ctypes.POINTER(ctypes.c_void_p)
)
_IGNORED_CALLS = (
    "__cudaRegisterFatBinary",
    "__cudaRegisterFatBinaryEnd",
    "__cudaUnregisterFatBinary",
    "__cudaInitModule",
    "__cudaPopCallConfiguration",
    "__cudaGetKernel",
    "__cudaLaunchKernel",
    "cudaLaunchKernel",
)


class _Runtime(ctypes.Structure):
    _fields_ = (
        ("on_launch", _ON_LAUNCH),
        *((name, ctypes.c_long) for name in ("device", "stream", "failing_call", "calls")),
        *((name, ctypes.c_long) for name in ("current_device", "last_error")),
    )


def can_be_built():
    return shutil.which("nvcc") is not None


def _build(architecture):
    nvcc = ["nvcc", "-std=c++17", "-Xcompiler=-fPIC,-fvisibility=hidden", "-c"]
    bindings, runtime = ROOT / "csrc/bindings", NATIVE / "cuda_runtime.cpp"
    includes = [f"-I{path}" for path in (pybind11.get_include(), sysconfig.get_path("include"))]
    sources = [*(ROOT / "csrc/cuda").iterdir(), bindings / "cuda.cpp", *bindings.glob("*.h")]
    host_code = built(
        "bindings",
        [*sources, runtime],
        [[*nvcc, "-O1", *includes, bindings / "cuda.cpp", runtime]],
    )
    device_flags = "-O3", f"-arch={architecture}", "-lineinfo", "--keep"
    objects = "build_graph.o", host_code / "cuda.o", host_code / "cuda_runtime.o"
    aliases = [f"-Wl,--defsym={name}=do_nothing" for name in _IGNORED_CALLS]
    commands = [
        [*nvcc, *device_flags, ROOT / "csrc/cuda/build_graph.cu"],
        # -Bsymbolic keeps the calls from the real runtime, which a CUDA build of torch loads.
        ["g++", "-shared", *objects, "-Wl,-Bsymbolic", *aliases, "-o", "_cuda.so"],
    ]
    return built("extension", sources, commands)


class Extension:
    """Stands where `maviseg._cuda` does. With no machine, its launches do nothing."""

    # Neither is the default, so that work which forgets its device or stream fails.
    placement = 3, 0x1234

    def __init__(self, architecture, machine=None):
        folder = _build(architecture)
        spec = importlib.util.spec_from_file_location(f"{folder.name}._cuda", folder / "_cuda.so")
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        self.probe, self.workspace_bytes = module.probe, module.workspace_bytes
        self.build_graph = self._build_graph = module.build_graph
        self.cubin = next(folder.glob("*.cubin"))
        self.runtime = _Runtime.in_dll(ctypes.CDLL(folder / "_cuda.so"), "runtime")
        self.runtime.device, self.runtime.stream = self.placement
        if machine:
            self._machine, self._errors = machine, []
            self._ptx = (folder / "build_graph.ptx").read_text()
            self.runtime.on_launch = _ON_LAUNCH(self._keeping_errors(self._launch))
            self.build_graph = self._build_graph_on_machine

    def _keeping_errors(self, hook):
        def call(*arguments):
            try:
                hook(*arguments)
            except BaseException as error:  # it cannot pass through C
                self._errors.append(error)

        return call

    def _launch(self, name, blocks, threads, arguments):
        self._machine.launch(self._ptx, name.decode(), (blocks, 1, 1), threads, 0, arguments)

    def _build_graph_on_machine(self, *arguments):
        self._errors.clear()
        self._build_graph(*map(self._machine.memory.translate, arguments))
        if self._errors:
            raise self._errors[0]
