"""From PTX text to each kernel's list of instructions."""

import re
from dataclasses import dataclass, field
from pathlib import PurePath

SPECIAL_REGISTERS = ["%tid.x", "%laneid", "%ntid.x"]
SPECIAL_REGISTERS += [f"%{name}.{axis}" for name in ("ctaid", "nctaid") for axis in "xyz"]
# Qualifiers that change nothing here, where one warp runs at a time and there are no caches.
_IGNORED = {"sync", "aligned", "uni", "nc", "cg", "ca", "cta", "gpu", "relaxed", "rn"}


@dataclass
class Instruction:
    text: str
    place: str  # file:line in the source, then the places that it was inlined into
    name: str  # its handler in native/instruction_set.h
    operands: list[str]
    guard: str | None = None
    negated: bool = False
    count: int = 1
    offset: int = 0  # of an address
    exact: bool = False  # it names its rounding, so ptxas may not fuse it


@dataclass
class Kernel:
    name: str
    parameters: dict[str, tuple[int, int]]  # offset and size
    instructions: list[Instruction] = field(default_factory=list)
    labels: dict[str, int] = field(default_factory=dict)
    shared_granule: int = 16  # its narrowest access to shared memory, in bytes


def immediate(operand):
    """The bits of a constant, or None for a register."""
    if operand == "global_smem":
        return 0
    if re.match(r"0[fFdD]", operand):
        return int(operand[2:], 16)
    return int(operand.rstrip("U"), 0) % 2**64 if re.match(r"-?\d", operand) else None


def _instruction(kernel, text, place):
    negated, guard, opcode, rest = re.fullmatch(r"(?:@(!?)(\S+)\s+)?(\S+)\s*(.*)", text).groups()
    parts = [re.sub(r"^b(\d+)$", r"u\1", p) for p in opcode.replace("::cta", "").split(".")]
    count = next((int(p[1:]) for p in parts if re.fullmatch(r"[vx]\d", p)), 1)
    exact = "rn" in parts
    parts = [p for p in parts if p not in _IGNORED and not re.fullmatch(r"[vx]\d|L[12]::.*", p)]
    offsets = [int(n or 0) for n in re.findall(r"\[\s*[^\s+\]]+\s*(?:\+\s*(-?\d+))?\s*\]", rest)]
    operands = re.findall(r"[^\s,{}\[\]]+", re.sub(r"\+\s*-?\d+\s*\]", "]", rest))
    offset, width = offsets[0] if offsets else 0, re.sub(r"\D", "", parts[-1])
    if parts[0] == "shfl":  # its optional second result goes last
        result, _, in_range = operands[0].partition("|")
        operands = [result, *operands[1:], in_range or "%unused"]
    if any(offsets[1:]) or any("|" in operand for operand in operands):
        raise NotImplementedError(text)
    if parts[0] in ("ld", "st"):
        parts[-1] = parts[-1].replace("f", "u")
        if parts[1] == "param":
            offset += kernel.parameters[operands.pop()][0]
        if parts[1] == "shared":
            kernel.shared_granule = min(kernel.shared_granule, count * int(width) // 8)
    elif parts[:3] == ["cp", "async", "shared"]:
        kernel.shared_granule = min(kernel.shared_granule, immediate(operands[2]))
        operands += operands[2:3] * (4 - len(operands))
    elif parts[0] == "abs" and parts[1] in ("f16", "bf16", "f16x2", "bf16x2"):
        parts, operands = ["and", "u32"], [*operands, "0x7FFF7FFF"]
    elif parts[0] == "mov" and len(operands) > 2:
        count = len(operands) - 1
        parts = ["unpack" if rest.startswith("{") else "pack", f"u{int(width) // count}"]
    elif parts[0] in ("mov", "selp") or parts[:3] == ["cvta", "to", "global"]:
        parts = [parts[0].replace("cvta", "mov")]
    name = ".".join(parts)
    return Instruction(text, place, name, operands, guard, bool(negated), count, offset, exact)


def parse(ptx):
    """Each kernel by its name."""
    files = {n: PurePath(path).name for n, path in re.findall(r'\.file\s+(\d+)\s+"(.*?)"', ptx)}
    kernels, ptx = {}, re.sub(r"//.*", "", ptx)
    entry = r"\.entry\s+(\S+?)\((.*?)\).*?^\{(.*?)^\}\s*(?=\.(?:entry|visible|file|section)|\Z)"
    for name, header, body in re.findall(entry, ptx, re.S | re.M):
        kernel, end, place = Kernel(name, {}), 0, ""
        for bits, parameter, length in re.findall(
            r"\.[usbf](\d+)[^,]*?(\w+_param_\d+)\[?(\d*)", header
        ):
            size = int(bits) // 8 * int(length or 1)
            end += -end % min(size, 8)
            kernel.parameters[parameter], end = (end, size), end + size
        for line in map(str.strip, body.splitlines()):
            if line.startswith(".loc"):
                places = re.findall(r"(?:\.loc|inlined_at)\s+(\d+) (\d+)", line)
                place = " from ".join(f"{files[file]}:{number}" for file, number in places)
            elif line.endswith(":"):
                kernel.labels[line[:-1]] = len(kernel.instructions)
            else:
                for text in line.split(";"):
                    text = " ".join(text.lstrip("{} \t").split())
                    if text and not text.startswith((".reg", ".pragma")):
                        kernel.instructions.append(_instruction(kernel, text, place))
        kernels[name] = kernel
    return kernels
