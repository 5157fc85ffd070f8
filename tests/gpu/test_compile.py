import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.gpu.compile_report import SHARED_MEMORY
from tests.support import ROOT


@pytest.fixture(scope="module")
def reports():
    pytest.importorskip("triton", reason="Triton is only published for Linux")

    def report(architecture):
        # In a process of its own, since this one may have Triton's interpreter switched on.
        command = [sys.executable, "-m", "tests.gpu.compile_report", architecture]
        return json.loads(subprocess.check_output(command, cwd=ROOT))

    with ThreadPoolExecutor(2) as pool:
        return dict(zip(SHARED_MEMORY, pool.map(report, SHARED_MEMORY), strict=True))


@pytest.mark.parametrize("architecture", SHARED_MEMORY)
def test_every_kernel_compiles_and_fits(architecture, reports):
    kernels = reports[architecture]["kernels"]
    sources = "".join(path.read_text() for path in (ROOT / "kernels").rglob("*.py"))
    assert {kernel["name"] for kernel in kernels} == set(re.findall(r"def (\w+_kernel)\(", sources))
    assert {kernel["width"] for kernel in kernels} == {None, 128, 256, 512}
    for kernel in kernels:
        assert kernel["shared"] <= SHARED_MEMORY[architecture], kernel
        assert kernel["tensor_cores"] or kernel["name"] != "knn_distances_kernel", kernel
        if architecture.startswith("sm_"):
            assert kernel["spilled"] == 0, kernel


@pytest.mark.parametrize("architecture", SHARED_MEMORY)
def test_no_recompiling_when_tokens_concepts_or_neighbors_change(architecture, reports):
    assert reports[architecture]["recompiled"] == 0
