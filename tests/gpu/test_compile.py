import json
import re
import subprocess
import sys

import pytest

from tests.gpu.compile_report import SHARED_MEMORY
from tests.support import ROOT

# Each takes a minute. The others differ from sm_80 mainly in their shared memory.
TARGETS = [
    name if name in ("sm_80", "sm_90", "gfx942") else pytest.param(name, marks=pytest.mark.slow)
    for name in SHARED_MEMORY
]


@pytest.mark.parametrize("architecture", TARGETS)
def test_every_kernel_compiles_once_and_fits(architecture):
    pytest.importorskip("triton", reason="Triton is only published for Linux")
    # In a process of its own, since this one may have Triton's interpreter switched on.
    command = [sys.executable, "-m", "tests.gpu.compile_report", architecture]
    report = json.loads(subprocess.check_output(command, cwd=ROOT))
    assert report["recompiled"] == 0, "a change of N, K or κ recompiled a kernel"
    kernels = report["kernels"]
    sources = "".join(path.read_text() for path in (ROOT / "kernels").rglob("*.py"))
    assert {kernel["name"] for kernel in kernels} == set(re.findall(r"def (\w+_kernel)\(", sources))
    assert {kernel["width"] for kernel in kernels} == {None, 128, 256, 512}
    for kernel in kernels:
        assert kernel["shared"] <= SHARED_MEMORY[architecture], kernel
        assert kernel["tensor_cores"] or kernel["name"] != "knn_distances_kernel", kernel
        if architecture.startswith("sm_"):
            assert kernel["spilled"] == 0, kernel
