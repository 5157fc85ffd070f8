"""Sums what the emulator tallied for each instruction: by kind of instruction, and by loop."""

import ast
import math
import re
from collections import Counter

from tests.support import ROOT

_KINDS = {
    "tensor": r"mma",
    "load": r"ld\.global|cp\.async\.shared",
    "store": r"st\.global|atom",
    "shared": r"(ld|st)(\.shared|matrix)",
    "shuffle": r"shfl|redux|vote",
    "barrier": r"bar",
    "float64": r"(add|sub|mul|fma|div|setp).*\.f64",
    "other": "",
}
_SECTOR_BYTES = 32
_PRODUCT_FLOP = 2 * 16 * 8 * 16


def _product_loops(kernel):
    """The instruction numbers of each innermost loop that holds a tensor-core product."""
    loops = [
        range(kernel.labels[each.operands[0]], number + 1)
        for number, each in enumerate(kernel.instructions)
        if each.name == "bra" and kernel.labels[each.operands[0]] <= number
    ]
    products = [n for n, each in enumerate(kernel.instructions) if each.name.startswith("mma")]
    around = ([loop for loop in loops if product in loop] for product in products)
    return {min(found, key=len) for found in around if found}


def by_kind(launches):
    """Of several launches of one kernel."""
    kernel, total = launches[0].kernel, Counter()
    executions, sectors, lines = (
        sum(launch.tallies[name] for launch in launches).tolist()
        for name in ("executions", "sectors", "lines")
    )
    for each, times, touched in zip(kernel.instructions, executions, sectors, strict=True):
        kind = next(kind for kind, pattern in _KINDS.items() if re.match(pattern, each.name))
        total[kind] += times
        if kind in ("load", "store"):
            total[f"{kind}_bytes"] += _SECTOR_BYTES * touched
    return total + Counter(
        instructions=sum(executions),
        cache_lines=sum(lines),
        flop=_PRODUCT_FLOP * total["tensor"],
        in_product_loops=sum(executions[n] for n in set().union(*_product_loops(kernel))),
    )


def trips(launch, file, header):
    """How often the mean warp went round the loop in this file that starts with this text."""

    def lines(node):
        return set(range(node.lineno, node.end_lineno + 1))

    def loops(node):
        return [each for each in ast.walk(node) if isinstance(each, ast.For | ast.While)]

    tree = ast.parse((ROOT / "kernels/maviseg_kernels" / file).read_text("utf-8"))
    loop = next(each for each in loops(tree) if ast.unparse(each).startswith(header))
    inner = [each for each in loops(loop)[1:] if "static_range" not in ast.unparse(each)]
    body = lines(loop).difference({loop.lineno}, *map(lines, inner))
    places = {f"{file}:{line}" for line in body}
    inside = [each.place.split(" from ")[0] in places for each in launch.kernel.instructions]
    warps = math.prod(launch.grid) * launch.threads // 32
    return int(launch.tallies["executions"][inside].max()) / warps
