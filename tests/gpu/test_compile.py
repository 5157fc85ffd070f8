import json
import re
import subprocess
import sys

import pytest

from tests.gpu import targets
from tests.gpu.emulator import extension
from tests.support import ROOT

pytestmark = pytest.mark.slow  # each target takes most of a minute
# A few words spill or don't at the compiler's whim, and stay in L1. This much would be a tile that
# doesn't fit: a thread has 1,020 bytes of registers.
HARMFUL_SPILL = 512


@pytest.mark.parametrize("architecture", targets.SHARED_MEMORY)
def test_every_kernel_compiles_once_and_fits(architecture):
    triton = targets.require_triton()
    # In a process of its own, since this one may have Triton's interpreter switched on.
    command = [sys.executable, "-m", "tests.gpu.compile_report", architecture]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if "ROCm linker" in run.stderr:
        pytest.skip("this Triton needs ROCm's linker to compile for AMD")
    assert run.returncode == 0, run.stderr[-2000:]
    report = json.loads(run.stdout)
    assert report["recompiled"] == 0, "a change of N, K or κ recompiled a kernel"
    kernels = report["kernels"]
    sources = "".join(path.read_text() for path in (ROOT / "kernels").rglob("*.py"))
    assert {kernel["name"] for kernel in kernels} == set(re.findall(r"def (\w+)_kernel\(", sources))
    assert {kernel["width"] for kernel in kernels} == {None, 128, 256, 512}
    for kernel in kernels:
        assert kernel["shared"] <= targets.SHARED_MEMORY[architecture], kernel
        assert kernel["tensor_cores"] or kernel["name"] != "knn_distances", kernel
        assert kernel.get("spilled", 0) < HARMFUL_SPILL, kernel
        if triton.__version__ == targets.COUNTED_TRITON:
            assert kernel.get("spilled", 0) <= 16, kernel


@pytest.mark.skipif(not extension.can_be_built(), reason="needs nvcc")
def test_tritons_own_launcher_takes_our_arguments():
    """It checks their number and types, and the driver under it does nothing."""
    command = [sys.executable, "-m", "bench.gpu_model.host_time"]
    assert re.fullmatch(
        r"[\d.]+ ms a call on the host\n", subprocess.check_output(command, cwd=ROOT, text=True)
    )
