"""python -m bench.gpu_model.hubs [--json]

Counts what the CUDA graph build executes as ever more tokens have the same neighbour.
"""

import argparse
import json
import os
from unittest import mock

os.environ.pop("TRITON_INTERPRET", None)

import torch

from bench.gpu_model import tallies
from bench.tables import markdown
from maviseg.backends.torch import stages as torch_backend
from maviseg.backends.triton import cuda_extension
from tests.gpu.emulator.gpu import EmulatedGpu

TOKENS, NEIGHBORS, BANDWIDTH_RANK = 16384, 8, 7
DEGREES = 0, 256, 1024, 4096, 16000


def lists_with_a_hub(degree):
    """Tokens in a ring, of which `degree` have token 0 as their last neighbour instead."""
    half = NEIGHBORS // 2
    steps = torch.cat([torch.arange(-half, 0), torch.arange(1, half + 1)])
    indices = (torch.arange(TOKENS)[:, None] + steps) % TOKENS
    indices[NEIGHBORS : NEIGHBORS + degree, -1] = 0
    distances = torch.rand(indices.shape, generator=torch.Generator().manual_seed(0))
    return distances.sort().values[None], indices[None]


def count(gpu, degree):
    """Instructions in all. Raises unless the graph is right."""
    lists, launches = lists_with_a_hub(degree), []
    with gpu.attached(), mock.patch.object(gpu.machine, "history", launches):
        built = cuda_extension.build_graph(*lists, BANDWIDTH_RANK)
    if findings := gpu.machine.take_findings():
        raise RuntimeError(findings)
    expected = torch_backend.build_graph(*lists, BANDWIDTH_RANK)
    torch.testing.assert_close(built, expected, rtol=1e-5, atol=1e-30)
    return sum(tallies.by_kind([each])["instructions"] for each in launches)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true")
    as_json, gpu = parser.parse_args().json, EmulatedGpu("sm_80")
    totals = {degree: count(gpu, degree) for degree in DEGREES}
    added = {degree: totals[degree] - totals[0] for degree in DEGREES[1:]}
    rows = [
        {"Hub's degree": degree, "Instructions added": more, "For each edge": round(more / degree)}
        for degree, more in added.items()
    ]
    print(json.dumps(added) if as_json else "\n".join(markdown(rows)))


if __name__ == "__main__":
    main()
