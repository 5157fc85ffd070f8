"""A row of counts for each kernel that `refine` launches on an A100, and their totals."""

import functools
import shutil
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

import torch

import maviseg
from bench import inputs
from bench.gpu_model import machine_code, trips
from bench.gpu_model.recording import Recorder
from tests.support import ROOT

TOKENS, CHANNELS, CONCEPTS, NEIGHBORS = 4096, 3072, 27, 60
SEARCH = ("knn_norms", "knn_distances", "knn_select", "knn_settle")
# An A100's: 108 multiprocessors of four schedulers at 1.41 GHz; NVIDIA's float16 and memory rates.
# The L2 rate and the time of a launch inside a CUDA graph are assumptions.
RATES = {"instructions": 108 * 4 * 1.41e9, "flop": 312e12, "l2_bytes": 4e12, "memory_bytes": 1.5e12}
LAUNCH_SECONDS = 2e-6


def record(recorder, batch, tokens, channels):
    """Default arguments, and a bank as users hold one."""
    counts = torch.ones(CONCEPTS, dtype=torch.int64)
    bank = maviseg.PrototypeBank(
        tuple(map(str, range(CONCEPTS))), counts[:, None].repeat(1, channels), counts
    )
    arrays = torch.empty(*batch, tokens, CONCEPTS), torch.empty(*batch, tokens, channels)
    with recorder.recording() as recording:
        maviseg.refine(*arrays, bank, backend="triton")
    return recording


def occupancy(registers, warps, shared):
    """The share of an A100 multiprocessor's 64 warps that can be resident."""
    by_registers = 4 * (16384 // (-(-registers // 8) * 8 * 32)) // warps
    return min(by_registers, 167_936 // (shared + 1024), 32, 64 // warps) * warps / 64


def _row(name, function, counts, launches, warps, shared, **traffic):
    work = {**counts, "l2_bytes": counts["load_bytes"] + counts["store_bytes"], **traffic}
    seconds = (
        max(work.get(key, 0) / rate for key, rate in RATES.items()) + LAUNCH_SECONDS * launches
    )
    return {
        "name": name,
        "launches": launches,
        "counts": {key: round(value) for key, value in counts.items()},
        "registers": function.registers,
        "shared_bytes": shared,
        "occupancy": occupancy(function.registers, warps, shared),
        "estimated_ms": 1e3 * seconds,
    }


def _scaled(counts, factor):
    return Counter({key: factor * value for key, value in counts.items()})


def triton_rows(recording, measured):
    for launch in {each.kernel.hash: each for each in recording.triton}.values():
        kernel, flags = launch.kernel, launch.arguments
        (function,) = machine_code.functions(kernel.asm["cubin"]).values()
        launches, warps = (
            sum(each.kernel is kernel for each in recording.triton),
            kernel.metadata.num_warps,
        )
        per_warp = function.executed(
            functools.partial(trips.of_triton_loop, launch=launch, measured=measured)
        )
        counts = _scaled(per_warp, launches * warps * trips.working_programs(launch))
        variant = [flag.lower() for flag in ("SAMPLING", "FIRST", "LAST") if flags.get(flag)]
        name = ", ".join([kernel.name.removesuffix("_kernel"), *variant])
        traffic = {}
        if name == "knn_narrow":
            traffic["memory_bytes"] = TOKENS * CHANNELS * (4 + 2)
        if kernel.name == "diffuse_kernel":
            # Many of its counted loads are lanes that share an address, or are masked.
            row_bytes = 4 * flags["CONCEPTS"]
            per_token = measured["degree"] * (row_bytes + 8) + 2 * row_bytes
            traffic["l2_bytes"] = launches * TOKENS * per_token
        yield _row(name, function, counts, launches, warps, kernel.metadata.shared, **traffic)


def _unrolled_trips(function, loads, loop):
    """The loop with most loads does the work, and the compiler's remainder loops run once."""
    own, *others = (
        function.weigh(each.first, each.last)["load"] for each in (loop, *function.loops)
    )
    return loads / own if loads and own == max(others) else 1


def extension_rows(degree):
    """Nothing without nvcc."""
    if not shutil.which("nvcc"):
        return
    with tempfile.TemporaryDirectory() as folder:
        cubin, source = Path(folder, "a.cubin"), ROOT / "csrc/cuda/build_graph.cu"
        subprocess.run(
            ["nvcc", "-O3", "-std=c++17", "-arch=sm_80", "-cubin", source, "-o", cubin], check=True
        )
        functions = machine_code.functions(cubin.read_bytes())
    edges = TOKENS * NEIGHBORS
    threads_and_loads = {
        "count_arrivals": (edges, NEIGHBORS),
        "find_offsets": (TOKENS + 1, TOKENS**0.5),
        "place_edges": (edges, 0),
        "sort_and_weigh": (TOKENS * degree, degree),
        "sum_rows": (TOKENS, degree),
        "normalise": (2 * edges, 0),
    }
    for name, (threads, loads) in threads_and_loads.items():
        function = next(each for symbol, each in functions.items() if name in symbol)
        per_warp = function.executed(functools.partial(_unrolled_trips, function, loads))
        yield _row(f"build_graph, {name}", function, _scaled(per_warp, threads / 32), 1, 4, 0)


def count(features=None):
    recorder = Recorder("sm_80")
    recording = record(recorder, (), TOKENS, CHANNELS)
    measured = trips.data_dependent(inputs.gaussian() if features is None else features, NEIGHBORS)
    rows = [*triton_rows(recording, measured), *extension_rows(measured["degree"])]
    search = sum((Counter(row["counts"]) for row in rows if row["name"] in SEARCH), Counter())
    uncounted = recording.launches - sum(row["launches"] for row in rows)
    return {
        "search_flop": search["flop"],
        "search_l2_bytes": search["load_bytes"],
        "selection_instructions": search["instructions"] - search["in_product_loops"],
        "launches": recording.launches,
        "syncs": recording.syncs,
        "batch8_launches": record(recorder, (8,), 1024, 384).launches,
        "peak_bytes": recording.peak_bytes,
        "estimated_ms": sum(row["estimated_ms"] for row in rows) + 1e3 * LAUNCH_SECONDS * uncounted,
        "data_dependent_trips": measured,
        "kernels": rows,
    }
