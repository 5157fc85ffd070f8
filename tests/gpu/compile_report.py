"""Compiles every kernel for a GPU that isn't there: python -m tests.gpu.compile_report sm_80

The real launchers run against a stand-in driver, so each kernel gets just the specialisation that
it would on the device. Prints JSON.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import torch

# Bytes of shared memory that one block may use.
SHARED_MEMORY = {
    "sm_80": 166_912,
    "sm_86": 101_376,
    "sm_89": 101_376,
    "sm_90": 232_448,
    "sm_120": 101_376,
    "gfx942": 65_536,
}


def describe(kernel):
    import triton

    report = {"name": kernel.name, "shared": kernel.metadata.shared}
    if "cubin" not in kernel.asm:
        return report | {"tensor_cores": "v_mfma" in kernel.asm["amdgcn"]}
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        usage = dict(re.findall(r"(\w+):(\d+)", subprocess.check_output(command, text=True)))
    return report | {
        "registers": int(usage["REG"]),
        "spilled": int(usage["STACK"]) + int(usage["LOCAL"]),
        "tensor_cores": bool(re.search(r"mma\.sync|wgmma\.mma_async", kernel.asm["ptx"])),
    }


def compile_all(architecture):
    os.environ.pop("TRITON_INTERPRET", None)
    import triton
    from triton.backends.compiler import GPUTarget

    from maviseg.backends import triton as triton_backend
    from maviseg_kernels import affinity, tiles

    nvidia = architecture.startswith("sm_")
    target = (
        GPUTarget("cuda", int(architecture[3:]), 32)
        if nvidia
        else GPUTarget("hip", architecture, 64)
    )
    triton.runtime.driver.set_active(
        SimpleNamespace(
            get_current_target=lambda: target,
            get_current_device=lambda: 0,
            get_current_stream=lambda device: 0,
        )
    )
    compiled, run = {}, triton.JITFunction.run

    def compile_only(function, *arguments, grid, warmup, **options):
        kernel = run(function, *arguments, grid=grid, warmup=True, **options)
        compiled.setdefault(kernel.hash, (kernel, options.get("KEEP")))

    triton.JITFunction.run = compile_only

    def launch(tokens=512, concepts=27, neighbors=60, dtype=torch.float32):
        features = torch.empty(1, tokens, 3072, dtype=dtype)
        distances, indices, _ = triton_backend.knn(
            features, torch.empty(concepts, 3072), neighbors, False
        )
        affinity.edge_weights(distances, indices, 7)
        offsets, columns = (
            torch.empty(size, dtype=torch.int32) for size in (tokens + 1, 2 * tokens)
        )
        triton_backend.diffuse(
            (offsets, columns, columns.float()), torch.empty(tokens, concepts), 0.9, 0.98, 2
        )

    for keep in tiles.SEARCH:
        launch(neighbors=keep)
    for dtype in (torch.float16, torch.bfloat16, torch.float64):
        launch(dtype=dtype)
    count = len(compiled)
    for tokens, concepts, neighbors in [(512, 1, 1), (301, 16, 16), (1024, 33, 7), (77, 150, 60)]:
        launch(tokens, concepts, neighbors)
    return {
        "kernels": [describe(kernel) | {"keep": keep} for kernel, keep in compiled.values()],
        "recompiled": len(compiled) - count,
    }


if __name__ == "__main__":
    print(json.dumps(compile_all(sys.argv[1])))
