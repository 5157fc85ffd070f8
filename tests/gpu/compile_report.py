"""Compiles every kernel for a GPU that isn't there: python -m tests.gpu.compile_report sm_80"""

import json
import re
import sys
from unittest import mock

import torch

import maviseg
from tests.gpu import targets
from tests.gpu.emulator.gpu import cpu_tensors_as_a_gpus


def describe(variant, architecture):
    report = {
        "name": variant.name,
        "shared": variant.metadata.shared,
        "width": variant.constants.get("WIDTH"),
    }
    if architecture not in targets.NVIDIA:
        return report | {"tensor_cores": "v_mfma" in variant.file("amdgcn").read_text()}
    ((registers, spilled),) = targets.resources(variant.file("cubin")).values()
    products = bool(re.search(r"mma\.sync|wgmma\.mma_async", variant.file("ptx").read_text()))
    return report | {"registers": registers, "spilled": spilled, "tensor_cores": products}


def refine(tokens=512, concepts=27, neighbors=60, dtype=torch.float32, steps=1, bank=True):
    scores, features = (torch.empty(steps, tokens, n, dtype=dtype) for n in (concepts, 3072))
    prototypes = torch.empty(concepts, 3072) if bank else None
    maviseg.refine(scores, features, prototypes, time_dim=0, neighbors=neighbors, backend="triton")


def read_out(every_kind, shape=(3, 4, 5), size=(30, 40), **options):
    inputs, options["backend"] = (torch.randn(shape), torch.empty(*size, 3).byte()), "triton"
    for edges, logits in (False, False), (True, False), (True, True):
        soft = every_kind or logits  # which needs the labels' kernel too
        function = maviseg.upsample_probabilities if soft else maviseg.upsample_labels
        function(*inputs, edges, logits=logits, **options)


def compile_all(architecture):
    from maviseg.backends.interface import empty_matrix

    variants = {}
    targets.install_driver(architecture, lambda variant, *_: variants.setdefault(variant))
    no_graph = mock.patch(
        "maviseg.backends.triton.stages.build_graph", lambda d, *_: empty_matrix(d)
    )
    with cpu_tensors_as_a_gpus(), no_graph:
        for neighbors in (60, 240, 256):
            refine(neighbors=neighbors)
        refine(dtype=torch.bfloat16, steps=3, bank=False)
        if architecture == "sm_80":
            refine(dtype=torch.float16)
            refine(dtype=torch.float64)
        read_out(architecture == "sm_80")
        count = len(variants)
        for sizes in (512, 2, 1), (301, 16, 16), (5000, 33, 7), (77, 150, 60):
            refine(*sizes)
        read_out(False, (16, 1, 32), (1, 64), box=(0, 0, 0.5, 1))
    kernels = [describe(variant, architecture) for variant in variants]
    return {"kernels": kernels, "recompiled": len(variants) - count}


if __name__ == "__main__":
    targets.use_the_compiler()
    print(json.dumps(compile_all(sys.argv[1])))
