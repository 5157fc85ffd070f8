"""Compiles every kernel for a GPU that isn't there: python -m tests.gpu.compile_report sm_80"""

import json
import os
import re
import sys

import torch

import maviseg

# Bytes of shared memory that one block may use.
SHARED_MEMORY = {
    "sm_80": 166_912,
    "sm_86": 101_376,
    "sm_89": 101_376,
    "sm_90": 232_448,
    "sm_120": 101_376,
    "gfx942": 65_536,
}


def describe(launch):
    from bench.gpu_model import machine_code

    kernel = launch.kernel
    report = {
        "name": kernel.name,
        "shared": kernel.metadata.shared,
        "width": launch.arguments.get("WIDTH"),
    }
    if "cubin" not in kernel.asm:
        return report | {"tensor_cores": "v_mfma" in kernel.asm["amdgcn"]}
    ((registers, spilled),) = machine_code.resources(kernel.asm["cubin"]).values()
    products = bool(re.search(r"mma\.sync|wgmma\.mma_async", kernel.asm["ptx"]))
    return report | {"registers": registers, "spilled": spilled, "tensor_cores": products}


def compile_all(architecture):
    os.environ.pop("TRITON_INTERPRET", None)
    from bench.gpu_model.recording import Recorder

    recorder, compiled = Recorder(architecture), {}

    def launch(tokens=512, concepts=27, neighbors=60, dtype=torch.float32, steps=1, bank=True):
        scores, features = (torch.empty(steps, tokens, n, dtype=dtype) for n in (concepts, 3072))
        prototypes = torch.empty(concepts, 3072) if bank else None
        with recorder.recording() as recording:
            maviseg.refine(
                scores, features, prototypes, time_dim=0, neighbors=neighbors, backend="triton"
            )
        compiled.update({each.kernel.hash: each for each in recording.triton})

    for neighbors in (60, 240, 256):
        launch(neighbors=neighbors)
    launch(dtype=torch.bfloat16, steps=3, bank=False)
    if architecture == "sm_80":
        launch(dtype=torch.float16)
        launch(dtype=torch.float64)
    with recorder.recording() as recording:
        for edges in (False, True):
            maviseg.upsample_labels(
                torch.randn(3, 4, 5), torch.empty(30, 40, 3).byte(), edges, backend="triton"
            )
    compiled.update({each.kernel.hash: each for each in recording.triton})
    count = len(compiled)
    for tokens, concepts, neighbors in [(512, 2, 1), (301, 16, 16), (5000, 33, 7), (77, 150, 60)]:
        launch(tokens, concepts, neighbors)
    return {"kernels": list(map(describe, compiled.values())), "recompiled": len(compiled) - count}


if __name__ == "__main__":
    print(json.dumps(compile_all(sys.argv[1])))
