"""python -m bench.gpu_model [--json] [--features attention | --features frame | --capture FILE]"""

import argparse
import json
import os
import sys

os.environ.pop("TRITON_INTERPRET", None)

import maviseg
from bench import inputs
from bench.gpu_model import counts
from bench.tables import markdown
from tests.gpu.emulator import extension

KINDS = ["tensor", "load", "shared", "shuffle", "float64"]


def table_row(kernel):
    counted = kernel["counts"]
    return {
        "Kernel": kernel["name"],
        "Launches": kernel["launches"],
        "Instructions, M": f"{counted['instructions'] / 1e6:.2f}",
        **{kind: f"{counted.get(kind, 0) / 1e6:.2f}" for kind in KINDS},
        "Cache lines, M": f"{counted['cache_lines'] / 1e6:.2f}",
        "Loaded, MB": f"{counted['load_bytes'] / 1e6:.0f}",
        "Registers": kernel["registers"],
        "Occupancy": f"{kernel['occupancy']:.0%}",
    }


def stored(path):
    """A capture's first timestep, copied so that it is aligned as it would be on a GPU."""
    return tuple(stack[0].clone() for stack in maviseg.Capture.load(path).stacks())


def main():
    parser = argparse.ArgumentParser(description="Counts what refine would execute on an A100.")
    parser.add_argument("--json", action="store_true")
    parser.add_argument(
        "--features", choices=["gaussian", "attention", "frame"], default="gaussian"
    )
    parser.add_argument("--capture", help="Run on this capture instead.")
    arguments = parser.parse_args()
    if not extension.can_be_built():
        print(
            "With no nvcc, torch builds the graph, and is counted only in launches.",
            file=sys.stderr,
        )
    if arguments.capture:
        scores, features = stored(arguments.capture)
    elif arguments.features == "frame":
        scores, features = inputs.Photographs().frame(concepts=inputs.CONCEPTS_WITH_RIVALS)
    else:
        scores, features = inputs.Photographs().paper_shape(arguments.features)
        if arguments.features == "attention":
            features = features.half()  # as a model on a GPU gives them
    totals = counts.count(scores, features)
    if arguments.json:
        print(json.dumps(totals, indent=1))
        return
    sizes = "N = {}, d = {}, K = {}".format(*features.shape, scores.shape[1])
    print(f"sm_80, {sizes}, with a bank, on Triton {totals['triton']}.\n")
    print(*markdown([table_row(kernel) for kernel in totals["kernels"]]), "", sep="\n")
    for key, value in totals.items():
        if isinstance(value, int | float):
            print(f"{key}: {value:.4g}")


main()
