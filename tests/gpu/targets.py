"""Running and compiling Triton's kernels with no GPU."""

import functools
import importlib
import os
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

# The GPUs that the kernels are compiled for, and the bytes of shared memory that a block may use.
SHARED_MEMORY = {
    "sm_80": 166_912,
    "sm_86": 101_376,
    "sm_89": 101_376,
    "sm_90": 232_448,
    "sm_120": 101_376,
    "gfx942": 65_536,
}
NVIDIA = [name for name in SHARED_MEMORY if name.startswith("sm_")]
# Tests hold this version to close counts of instructions and spills, and others to wider limits.
COUNTED_TRITON = "3.9.0"


def use_the_compiler():
    """Must precede the import of Triton, which settles then whether kernels are interpreted."""
    os.environ.pop("TRITON_INTERPRET", None)


def require_triton():
    """Skips where there is none, as off Linux, or where torch came with one that is too old."""
    import pytest

    triton = pytest.importorskip("triton")
    try:
        importlib.import_module("maviseg_kernels")
    except ImportError as error:
        if "kernels need Triton" not in str(error):
            raise
        pytest.skip(str(error))
    return triton


def require_interpreter():
    """Skips a test that would run in Triton's interpreter, if that can't work here."""
    import numpy as np
    import pytest
    import torch
    from packaging.version import Version

    triton = require_triton()
    broken = Version(triton.__version__) < Version("3.7") and Version(np.__version__) >= Version(
        "2.4"
    )
    if broken and not torch.cuda.is_available():
        pytest.skip(
            "before Triton 3.7 its interpreter fails on NumPy 2.4; use `make test-emulated`"
        )
    _patch_the_language_once_a_launch()


@functools.cache
def _patch_the_language_once_a_launch():
    """The interpreter looks through all of `tl` again at each call of a helper, to patch what the
    launch has patched already. That is a third of its time."""
    from triton.runtime import interpreter

    if not hasattr(interpreter, "_patch_builtin"):
        return
    patch, launch, patched = interpreter._patch_builtin, interpreter.GridExecutor.__call__, set()

    def patch_once(package, *arguments):
        if package not in patched:
            patched.add(package)
            patch(package, *arguments)

    def launch_afresh(*arguments, **options):
        patched.clear()
        return launch(*arguments, **options)

    interpreter._patch_builtin, interpreter.GridExecutor.__call__ = patch_once, launch_afresh


def resources(cubin):
    """The registers and spilled bytes a thread of each function in this file."""
    import triton

    command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin]
    pattern = r"Function (\S+):\s+REG:(\d+) STACK:(\d+) SHARED:\d+ LOCAL:(\d+)"
    found = re.findall(pattern, subprocess.check_output(command, text=True))
    return {name: (int(count), int(stack) + int(local)) for name, count, stack, local in found}


class Variant:
    """One compilation of a Triton kernel."""

    def __init__(self, source, metadata):
        self.source, self.metadata = source, metadata
        self.name = metadata.name.removesuffix("_kernel")
        self.constants = {source.fn.arg_names[at]: v for (at,), v in source.constants.items()}

    def file(self, suffix):
        """The compiler's "ptx", "cubin" or "amdgcn"."""
        from triton.runtime.cache import get_cache_manager

        name = f"{self.metadata.name}.{suffix}"
        return Path(get_cache_manager(self.metadata.hash).get_file(name))


def install_driver(architecture, on_launch):
    """Has Triton compile for this target, and call on_launch(variant, grid, arguments) to launch.

    Each kernel gets just the specialisation that it would on the device.
    """
    import triton
    from triton.backends.compiler import GPUTarget

    def launcher(source, metadata):
        variant = Variant(source, metadata)
        # The stream, the function, two kinds of metadata and two hooks precede the arguments.
        return lambda x, y, z, *rest: on_launch(variant, (x, y, z), rest[6:])

    nvidia = architecture in NVIDIA
    target = ("cuda", int(architecture[3:]), 32) if nvidia else ("hip", architecture, 64)
    utilities = SimpleNamespace(
        get_device_properties=lambda device: {"max_shared_mem": SHARED_MEMORY[architecture]},
        load_binary=lambda *_: ("module", "function", 0, 0, 1024),  # registers, spills, threads
        unload_module=lambda module: None,
    )
    triton.runtime.driver.set_active(
        SimpleNamespace(
            get_current_target=lambda: GPUTarget(*target),
            get_current_device=lambda: 0,
            get_current_stream=lambda device: 0,
            launcher_cls=launcher,
            utils=utilities,
        )
    )
