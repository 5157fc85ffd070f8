"""Launches PTX on native/machine.cpp, and collects what it counted and what it found."""

import collections
import ctypes
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tests.gpu.emulator import ptx, rewriting
from tests.gpu.emulator.building import NATIVE, built
from tests.gpu.emulator.memory import Memory
from tests.gpu.targets import SHARED_MEMORY

# What a register holds before it is written: a NaN in both widths, and a wild address.
_UNSET = 0x7FF4DEAD7FA0BEEF
_TALLY = np.dtype([(name, np.uint64) for name in ("executions", "sectors", "lines")])
# Later GPUs give old instructions more operands, which a handler would ignore.
_OPERAND_COUNTS = {
    name: count
    for count, names in {
        2: "abs bfind brev ex2 mov neg not popc rcp sqrt",
        3: "add and div max min mul or rem setp shl shr sub xor",
        4: "bfe fma mad prmt selp",
    }.items()
    for name in names.split()
}
_FLAGS = (
    "-std=c++20 -O3 -march=native -fwrapv -fno-strict-aliasing -ffp-contract=off -fno-math-errno "
    "-fno-trapping-math -Wno-psabi -fvisibility=hidden -shared -fPIC"
)


class Run(NamedTuple):
    """What a GPU leaves to chance. No result may depend on it."""

    order: int  # of blocks and warps: 0 forward, 1 backward, and otherwise the seed of a shuffle
    poison: int  # the byte that fills new memory


RUNS = {"forward": Run(0, 0xFF), "backward": Run(1, 0x7B), "shuffled": Run(2, 0xC1)}


class Finding(NamedTuple):
    kind: str
    where: str

    def __str__(self):
        return f"{self.kind} in {self.where}"


class _Instruction(ctypes.Structure):
    _fields_ = (
        ("run", ctypes.c_void_p),
        ("offset", ctypes.c_int64),
        *((name, ctypes.c_int32) for name in ("guard", "negated", "count")),
        ("operands", ctypes.c_int32 * 15),
    )


class _Launch(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("program", "tallies", "initial", "parameters")),
        ("regions", ctypes.c_void_p),
        *((name, ctypes.c_uint64) for name in ("region_count", "registers", "x", "y", "z")),
        *((name, ctypes.c_uint64) for name in ("threads", "shared_bytes", "shared_shift", "order")),
    )


@dataclass
class Executed:
    """One launch, with a row of `tallies` for each of its kernel's instructions."""

    text: str
    kernel: ptx.Kernel
    grid: tuple[int, int, int]
    threads: int
    tallies: np.ndarray


@functools.cache
def _library():
    command = ["g++", NATIVE / "machine.cpp", *_FLAGS.split(), "-o", "machine.so"]
    sources = [NATIVE / "machine.cpp", *NATIVE.glob("*.h")]
    library = ctypes.CDLL(built("machine", sources, [command]) / "machine.so")
    library.find_handler.restype, library.run.restype = ctypes.c_void_p, ctypes.c_char_p
    library.rewind_clock.restype = ctypes.c_bool
    return library


@functools.cache
def _assemble(text, name, fusing):
    """The kernel, its instructions as the machine takes them, and its registers' first values."""
    kernel = rewriting.simplified(ptx.parse(text)[name])
    kernel = rewriting.fused(kernel) if fusing else kernel
    registers = collections.defaultdict(lambda: len(registers))
    registers.update({name: number for number, name in enumerate(ptx.SPECIAL_REGISTERS)})
    program = (_Instruction * len(kernel.instructions))()
    for slot, each in zip(program, kernel.instructions, strict=True):
        slot.run = _library().find_handler(each.name.encode())
        special = [name for name in each.operands if name[0] == "%" and "." in name]
        count = _OPERAND_COUNTS.get(each.name.partition(".")[0], len(each.operands))
        if not slot.run or count != len(each.operands) or not registers.keys() >= {*special}:
            raise NotImplementedError(f"the emulator doesn't know `{each.text}`, in {kernel.name}")
        slot.guard = registers[each.guard] if each.guard else -1
        slot.negated, slot.count, slot.offset = each.negated, each.count, each.offset
        if each.name == "bra":
            slot.offset = kernel.labels[each.operands[0]]
        else:
            slot.operands[: len(each.operands)] = [registers[name] for name in each.operands]
    values = [_UNSET if value is None else value for value in map(ptx.immediate, registers)]
    return kernel, program, (ctypes.c_uint64 * len(values))(*values)


def _parameter_block(kernel, arguments):
    block = ctypes.create_string_buffer(4096)
    for number, (offset, size) in enumerate(kernel.parameters.values()):
        if isinstance(arguments[number], bytes) and len(arguments[number]) != size:
            raise TypeError(f"parameter {number} of {kernel.name} has {size} bytes")
        ctypes.memmove(ctypes.addressof(block) + offset, arguments[number], size)
    return block


class Machine:
    def __init__(self, architecture):
        self.architecture, self.memory = architecture, Memory()
        self.fusing = False  # whether to join every multiply and add that ptxas may
        self.idle = False  # whether launches are only noted
        self.history = None  # a list, to collect an `Executed` for each launch
        self._findings = []
        self.start(RUNS["shuffled"])

    def start(self, run):
        self._order, self.memory.poison = run

    def take_findings(self):
        findings, self._findings = self._findings, []
        return findings

    def launch(self, text, name, grid, threads, shared_bytes, arguments):
        """`arguments` holds the bytes of each parameter, or a pointer to them."""
        if min(grid) < 1 or grid[0] >= 2**31 or max(grid[1:]) > 65535:
            raise ValueError(f"{name} has the grid {grid}")
        if shared_bytes > SHARED_MEMORY[self.architecture]:
            raise ValueError(f"{name} needs {shared_bytes} bytes of shared memory")
        kernel, program, initial = _assemble(text, name, self.fusing)
        block, tallies = _parameter_block(kernel, arguments), np.zeros(len(program), _TALLY)
        if self.history is not None:
            self.history.append(Executed(text, kernel, grid, threads, tallies))
        if self.idle:
            return
        if _library().rewind_clock():
            self.memory.age()
        launch = _Launch(
            ctypes.addressof(program),
            tallies.ctypes.data,
            *map(ctypes.addressof, (initial, block, self.memory.regions)),
            *(len(self.memory.regions), len(initial), *grid, threads, shared_bytes),
            *(kernel.shared_granule.bit_length() - 1, self._order),
        )
        for line in _library().run(ctypes.byref(launch)).decode().splitlines():
            number, kind, count, address = line.split("\t")
            at, first = kernel.instructions[int(number)], self.memory.describe(int(address))
            where = f"{name}, {at.place}: {count} times at `{at.text}`, first at {first}"
            self._findings.append(Finding(kind, where))
