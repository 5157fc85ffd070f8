"""A row of counts for each kernel that `refine` launches on an A100, and their totals."""

import re
from collections import Counter, defaultdict

import torch
import triton

import maviseg
from bench import peers
from bench.gpu_model import tallies
from bench.gpu_model.recording import record
from tests import reference
from tests.gpu import targets
from tests.gpu.emulator.gpu import EmulatedGpu
from tests.support import GPU_CONTRACT, assert_contract, relative_error

SEARCH = ("knn_norms", "knn_distances", "knn_select", "knn_settle")


def occupancy(registers, warps, shared):
    """The share of an A100 multiprocessor's 64 warps that can be resident."""
    by_registers = 4 * (16384 // (-(-registers // 8) * 8 * 32)) // warps
    return min(by_registers, 167_936 // (shared + 1024), 32, 64 // warps) * warps / 64


def _by_name(gpu, recording):
    """Each compiled kernel's launches, by its name in the table, its cubin and its shared bytes."""
    variants, found = {text: variant for variant, text in gpu.variants.items()}, defaultdict(list)
    for launch in recording.kernels:
        if variant := variants.get(launch.text):
            flags = [f.lower() for f in ("CENTRING", "FIRST", "LAST") if variant.constants.get(f)]
            key = ", ".join([variant.name, *flags]), variant.file("cubin"), variant.metadata.shared
        else:
            name = re.search(r"\d([a-z_]+)ENS", launch.kernel.name)[1]  # from its mangled form
            key = f"build_graph, {name}", gpu.extension.cubin, 0
        found[key].append(launch)
    return found


def _row(name, cubin, shared, launches):
    counts = tallies.by_kind(launches)
    registers, _ = targets.resources(cubin)[launches[0].kernel.name]
    return {
        "name": name,
        "launches": len(launches),
        "counts": dict(counts),
        "registers": registers,
        "shared_bytes": shared,
        "occupancy": occupancy(registers, launches[0].threads // 32, shared),
    }


def _data_dependent_trips(kernels, features):
    """Means over the tokens, for the loops whose length the data decide."""
    launch = {name: launches[0] for (name, *_), launches in kernels.items()}
    select = launch["knn_select"], "knn_select.py"
    rounds = tallies.trips(*select, "for _ in range(1 + ") - 1  # the first merges the survivors
    return {
        "while crowded": tallies.trips(*select, "while crowded"),
        "for _ in range(tl.cdiv(tl.max": rounds,
        "for rescan in": tallies.trips(*select, "for rescan in") / max(rounds, 1e-9),
        "while tl.max(doubtful": tallies.trips(launch["knn_settle"], "knn_settle.py", "while"),
        "for done in": tallies.trips(launch["diffuse, first"], "diffuse.py", "for chunk in"),
        "degree": int(maviseg.build_graph(features).row_offsets[-1]) / len(features),
    }


def count(scores, features):
    """For N×K scores and N×d features, with a bank. Raises unless the result is right."""
    gpu, bank = EmulatedGpu("sm_80"), peers.unit_rows(scores.softmax(1).T @ features.float())
    refined, recording = record(gpu, scores, features, bank)
    expected = reference.refine(scores, features, bank)
    assert_contract(refined, expected, **GPU_CONTRACT)
    kernels = _by_name(gpu, recording)
    rows = [_row(*key, launches) for key, launches in kernels.items()]
    search = sum((Counter(row["counts"]) for row in rows if row["name"] in SEARCH), Counter())
    frames = torch.zeros(8, 1024, 27), torch.zeros(8, 1024, 384), torch.zeros(27, 384)
    gpu.machine.memory.poison = 0  # idle kernels write no indices, and torch may be given them
    return {
        "triton": triton.__version__,
        "error": relative_error(refined, expected),
        "instructions": sum(row["counts"]["instructions"] for row in rows),
        "cache_lines": sum(row["counts"]["cache_lines"] for row in rows),
        "search_flop": search["flop"],
        "search_l2_bytes": search["load_bytes"],
        "selection_instructions": search["instructions"] - search["in_product_loops"],
        "launches": recording.launches,
        "syncs": recording.syncs,
        "batch8_launches": record(gpu, *frames, idle=True)[1].launches,
        "peak_bytes": recording.peak_bytes,
        "data_dependent_trips": _data_dependent_trips(kernels, features),
        "kernels": rows,
    }
