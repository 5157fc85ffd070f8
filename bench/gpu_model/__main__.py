"""python -m bench.gpu_model [--json] [--capture FILE]"""

import argparse
import json
import os

os.environ.pop("TRITON_INTERPRET", None)

import maviseg
from bench.gpu_model import counts
from bench.tables import markdown

KINDS = ["tensor", "load", "shared", "shuffle", "float64"]


def table_row(kernel):
    counted = kernel["counts"]
    return {
        "Kernel": kernel["name"],
        "Launches": kernel["launches"],
        "Instructions, M": f"{counted['instructions'] / 1e6:.2f}",
        **{kind: f"{counted.get(kind, 0) / 1e6:.2f}" for kind in KINDS},
        "Loaded, MB": f"{counted['load_bytes'] / 1e6:.0f}",
        "Registers": kernel["registers"],
        "Occupancy": f"{kernel['occupancy']:.0%}",
        "Estimate, µs": f"{1e3 * kernel['estimated_ms']:.0f}",
    }


def main():
    parser = argparse.ArgumentParser(description="Counts what refine would launch on an A100.")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--capture", help="Count the data's loops on this 4096 × 3072 capture.")
    arguments = parser.parse_args()
    totals = counts.count(arguments.capture and maviseg.Capture.load(arguments.capture).features)
    if arguments.json:
        print(json.dumps(totals, indent=1))
        return
    print(
        "sm_80, N = 4096, d = 3072, K = 27, with a bank. Counted, not run: times are estimates.\n"
    )
    print(*markdown([table_row(kernel) for kernel in totals["kernels"]]), "", sep="\n")
    for key, value in totals.items():
        if isinstance(value, int | float):
            print(f"{key}: {value:.4g}")


main()
