"""Reads a cubin: each function's instructions, loops and registers."""

import re
import subprocess
import tempfile
from collections import Counter
from dataclasses import dataclass, field

import triton

_KINDS = {
    "tensor": r"HMMA",
    "load": r"LDG\b|LDGSTS",
    "store": r"STG|ATOMG|RED\b",
    "shared": r"LDS|STS",
    "shuffle": r"SHFL|REDUX",
    "barrier": r"BAR\b",
    "float64": r"D(ADD|MUL|FMA|SETP)",
    "other": "",
}
_WIDTHS = {"U8": 1, "S8": 1, "U16": 2, "S16": 2, "64": 8, "128": 16}


def _weights(opcode):
    """One warp's execution. Every lane counts, even one that is masked or shares an address."""
    kind = next(kind for kind, pattern in _KINDS.items() if re.match(pattern, opcode))
    weights = {kind: 1, "instructions": 1}
    if kind in ("load", "store"):
        width = next((_WIDTHS[part] for part in opcode.split(".") if part in _WIDTHS), 4)
        weights[f"{kind}_bytes"] = 32 * width
    if kind == "tensor":
        weights["flop"] = 2 * 16 * 8 * (16 if "16816" in opcode else 8)
    return weights


@dataclass
class Loop:
    first: int
    last: int
    file: str
    line: int


@dataclass
class Function:
    opcodes: list[str] = field(default_factory=list)
    loops: list[Loop] = field(default_factory=list)
    registers: int = 0
    spilled: int = 0

    def weigh(self, first=0, last=None):
        total = Counter()
        for opcode in self.opcodes[first:last]:
            total.update(_weights(opcode))
        return total

    def executed(self, trips):
        """One warp's counts, where trips(loop) is how often a loop runs each time it is reached.

        Both sides of a branch are counted. Also gives the instructions in loops with products.
        """
        loops = [(loop, trips(loop)) for loop in self.loops]
        products = [
            loop
            for loop in self.loops
            if self.weigh(loop.first, loop.last)["tensor"]
            and not any(loop.first < inner.first < loop.last for inner in self.loops)
        ]
        total = Counter()
        for place, opcode in enumerate(self.opcodes):
            times = 1
            for loop, count in loops:
                times *= count if loop.first <= place <= loop.last else 1
            total.update({key: times * value for key, value in _weights(opcode).items()})
            if any(loop.first <= place <= loop.last for loop in products):
                total["in_product_loops"] += times
        return total


def _run(tool, cubin, *flags):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [getattr(triton.knobs.nvidia, tool).path, *flags, file.name]
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL)


def resources(cubin):
    """Each function's registers and spilled bytes."""
    pattern = r"Function (\S+):\s+REG:(\d+) STACK:(\d+) SHARED:\d+ LOCAL:(\d+)"
    found = re.findall(pattern, _run("cuobjdump", cubin, "-res-usage"))
    return {name: (int(count), int(stack) + int(local)) for name, count, stack, local in found}


def functions(cubin):
    found = {name: Function(registers=r, spilled=s) for name, (r, s) in resources(cubin).items()}
    function, labels, source = None, {}, ("", 0)
    for text in _run("nvdisasm", cubin, "-c", "-g").splitlines():
        if match := re.match(r"\.text\.(\S+):", text):
            function, labels = found[match[1]], {}
        elif match := re.search(r'File "(.*?)", line (\d+)', text):
            source = match[1], int(match[2])
        elif match := re.match(r"(\.L_x_\d+):", text):
            labels[match[1]] = len(function.opcodes)
        elif (match := re.search(r"\*/\s+(?:@\S+ )?([\w.]+)(.*);", text)) and match[1] != "NOP":
            target = match[1].startswith("BRA") and re.search(r"\.L_x_\d+", match[2])
            if target and labels.get(target[0], len(function.opcodes)) < len(function.opcodes):
                function.loops.append(Loop(labels[target[0]], len(function.opcodes), *source))
            function.opcodes.append(match[1])
    return found
