"""The host's time for one `refine`: python -m bench.gpu_model.host_time

Triton's own JIT and C launcher run over a driver that does nothing. A real driver adds its own
time for each launch. The input is small, since the host's work doesn't depend on its size.
"""

import ctypes
import os
import statistics
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

from tests.gpu import targets


def use_idle_driver(folder):
    library = Path(folder, "libcuda.so.1")
    source = Path(__file__).with_name("idle_driver.c")
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", source, "-o", library], check=True
    )
    Path(folder, "libcuda.so").symlink_to(library)  # the name that Triton 3.4 links
    ctypes.CDLL(library, ctypes.RTLD_GLOBAL)  # before torch can load a real one
    targets.use_the_compiler()
    os.environ["TRITON_LIBCUDA_PATH"] = folder

    import triton
    from triton.backends.nvidia.driver import CudaDriver

    driver = CudaDriver()
    driver.get_current_device = lambda: 0
    driver.get_current_stream = lambda device: 0
    driver.get_device_capability = lambda device: (8, 0)
    triton.runtime.driver.set_active(driver)


def median_milliseconds():
    import torch

    import maviseg

    inputs = torch.randn(128, 27), torch.randn(128, 128), torch.randn(27, 128)
    times = timeit.repeat(lambda: maviseg.refine(*inputs, backend="triton"), number=1, repeat=500)
    return 1e3 * statistics.median(times)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        use_idle_driver(scratch)
        from tests.gpu.emulator import extension
        from tests.gpu.emulator.gpu import cpu_tensors_as_a_gpus

        if not extension.can_be_built():
            sys.exit("This needs nvcc, to build the CUDA extension's host code.")
        with cpu_tensors_as_a_gpus(extension.Extension("sm_80")):
            print(f"{median_milliseconds():.3f} ms a call on the host")
