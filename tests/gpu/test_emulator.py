"""Small kernels that test the emulator itself: known answers, and planted faults."""

import re
import struct

import pytest
import torch

from tests.gpu import targets
from tests.gpu.emulator.checking import checked
from tests.gpu.emulator.machine import RUNS

triton = targets.require_triton()
tl = triton.language


@triton.jit
def _add(x, y, out, length, MASKED: tl.constexpr):
    i = tl.program_id(0) * 512 + tl.arange(0, 512)
    total = tl.load(x + i, i < length if MASKED else None) + tl.load(y + i, i < length)
    tl.store(out + i, total, i < length)


@triton.jit
def _product(a, b, out, depth):
    i, k, total = tl.arange(0, 64), tl.arange(0, 32), tl.zeros((64, 64), tl.float32)
    for first in range(0, depth, 32):
        left = tl.load(a + i[:, None] * depth + first + k[None, :])
        total = tl.dot(left, tl.load(b + (first + k[:, None]) * 64 + i[None, :]), total)
    tl.store(out + i[:, None] * 64 + i[None, :], total)


@triton.jit
def _orders(x, out):
    i = tl.arange(0, 256)
    values = tl.load(x + i)
    tl.store(out + i, tl.sort(values))
    tl.store(out + 256 + i, tl.cumsum(values, 0) - tl.max(values) + values // 7 + values % 5)


@triton.jit
def _mirror(x, out, BARRIER: tl.constexpr, SIZE: tl.constexpr):
    i = tl.program_id(0) * SIZE + tl.arange(0, SIZE)
    tl.store(x + i, i)
    if BARRIER:
        tl.debug_barrier()
    tl.store(out + i, tl.load(x + (tl.num_programs(0) * SIZE - 1 - i)))


def add(masked=True, make=torch.randn):
    x, y, out = make(1000), torch.randn(1000), torch.empty(1000)
    _add[(2,)](x, y, out, 1000, masked)
    return out, x + y


def multiply(emulator, a, b, edit=lambda ptx: ptx):
    out, depth = torch.empty(64, 64), len(b)
    kernel = _product.warmup(a, b, out, depth, grid=(1,), num_stages=3)
    arguments = [struct.pack("Q", emulator.machine.memory.translate(x)) for x in (a, b, out)]
    arguments += [struct.pack("i", depth), bytes(8), bytes(8)]
    ptx, shared = edit(kernel.asm["ptx"]), kernel.metadata.shared
    emulator.machine.launch(ptx, "_product", (1, 1, 1), 128, shared, arguments)
    return out


def whole_numbers():
    return torch.randint(-9, 9, (64, 256)).half(), torch.randint(-9, 9, (256, 64)).half()


def mirror(barrier, blocks, warps):
    x, out = (torch.zeros(32 * warps * blocks, dtype=torch.int32) for _ in range(2))
    _mirror[(blocks,)](x, out, barrier, 32 * warps, num_warps=warps)
    return out


def assemble(emulator, body, blocks=1, warps=1):
    """Runs PTX in which %t is the thread's number. Each thread stores %out at its own place."""
    lines = (
        *("ld.param.u64 %base, [k_param_0];", "mov.u32 %t, %tid.x;", body),
        *("mad.wide.u32 %at, %t, 4, %base;", "st.global.u32 [%at], %out;", "ret;"),
    )
    ptx = ".entry k(.param .u64 k_param_0)\n{\n" + "\n".join(lines) + "\n}\n"
    out = torch.zeros(32 * warps, dtype=torch.int32)
    address = struct.pack("Q", emulator.machine.memory.translate(out))
    emulator.machine.launch(ptx, "k", (blocks, 1, 1), 32 * warps, 64, [address])
    return out.tolist()


def found(emulator):
    return {finding.kind for finding in emulator.machine.take_findings()}


def test_addition(emulator):
    assert torch.equal(*add())


def test_traffic_and_executions_are_counted(emulator, monkeypatch):
    monkeypatch.setattr(emulator.machine, "history", [])
    _add[(2,)](*(torch.zeros(1024) for _ in range(3)), 1024, True)
    (launch,) = emulator.machine.history
    # Three arrays of 4,096 bytes, each touched once, by two blocks of four warps.
    assert launch.tallies["sectors"].sum() == 3 * 128 and launch.tallies["lines"].sum() == 3 * 32
    assert set(launch.tallies["executions"]) == {2 * 4}


def test_matrix_product(emulator):
    a, b = whole_numbers()
    assert torch.equal(multiply(emulator, a, b), a.float() @ b.float())


def test_products_truncate(emulator):
    a, b = torch.zeros(64, 32).half(), torch.ones(32, 64).half()
    a[:, 0], a[:, 1] = 1024, 3 * 2**-15  # three quarters of the last place
    assert (multiply(emulator, a, b) == 1024).all()


def test_sort_scan_and_division(emulator):
    x, out = torch.randint(-999, 999, (256,)), torch.empty(2, 256, dtype=torch.int64)
    _orders[(1,)](x, out)
    expected = x.cumsum(0) - x.max() + x.div(7, rounding_mode="trunc") + x.fmod(5)
    assert torch.equal(out, torch.stack([x.sort().values, expected]))


def test_exchange_over_a_barrier(emulator):
    assert mirror(True, 1, 4).tolist() == list(range(127, -1, -1))


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("setp.lt.u32 %p, %t, 5; vote.sync.ballot.b32 %out, %p, -1;", [31] * 32),
        (
            "shfl.sync.down.b32 %x|%p, %t, 2, 31, -1; selp.u32 %out, %x, 0, %p;",
            [*range(2, 32), 0, 0],
        ),
        (
            "brev.b32 %x, %t; bfind.shiftamt.u32 %out, %x;",
            [(t & -t).bit_length() - 1 for t in range(32)],
        ),
    ],
)
def test_instructions_that_only_the_extension_uses(body, expected, emulator):
    assert assemble(emulator, body) == expected


@pytest.mark.parametrize(("fused", "rounding"), [(False, ""), (True, ""), (True, ".rn")])
def test_fusing_keeps_a_products_low_bits(fused, rounding, emulator, monkeypatch):
    monkeypatch.setattr(emulator.machine, "fusing", fused)
    # (1 + 2^-12)² − (1 + 2^-11) is 2^-24, which rounding the square loses.
    body = f"mul{rounding}.f32 %x, 0f3F800800, 0f3F800800; sub.f32 %out, %x, 0f3F801000;"
    assert assemble(emulator, body)[0] == (0x33800000 if fused and not rounding else 0)


def test_a_maximum_of_three(emulator):
    assert assemble(emulator, "max.f32 %out, 0f3F800000, 0f40000000, 0f40400000;")[0] == 0x40400000


@pytest.mark.parametrize(
    "body", ["tanh.approx.f32 %out, %t;", "min.s32 %out, %t, 1, 2;", "mov.u32 %out, %tid.y;"]
)
def test_an_unknown_instruction_or_operand_is_an_error(body, emulator):
    with pytest.raises(NotImplementedError, match=body[:-1]):
        assemble(emulator, body)


def shifted(ptx):
    return re.sub(r"(%\w+), \[_product_param_0\];", r"\g<0>\nadd.s64 \1, \1, 2;", ptx)


def without(instruction):
    return lambda gpu: multiply(gpu, *whole_numbers(), lambda ptx: ptx.replace(instruction, "//"))


def misaligned(gpu):
    a, b = whole_numbers()
    multiply(gpu, torch.cat([a.flatten(), a[0]]), b, shifted)


def in_ptx(body, **sizes):
    return lambda gpu: assemble(gpu, body, **sizes)


def races(between):
    return {f"race: read after write ({between})", f"race: write after read ({between})"}


PLANTED = {
    "overrun": (lambda _: add(masked=False), {"out of bounds (global)"}),
    "shared overrun": (in_ptx("st.shared.u32 [64], 0;"), {"out of bounds (shared)"}),
    "misalignment": (misaligned, {"misaligned (global)"}),
    "unwritten": (lambda _: add(make=torch.empty), {"read of unwritten memory (global)"}),
    "unwritten shared": (in_ptx("ld.shared.u32 %out, [0];"), {"read of unwritten memory (shared)"}),
    "race of lanes": (lambda _: mirror(False, 1, 1), {"race: read after write (lanes)"}),
    "race of warps": (lambda _: mirror(False, 1, 4), races("warps")),
    "race of blocks": (lambda _: mirror(True, 2, 4), races("blocks")),
    "two writes": (
        in_ptx("mov.u32 %out, %ctaid.x;", blocks=2),
        {"race: write after write (blocks)"},
    ),
    "two equal writes": (in_ptx("mov.u32 %out, 7;", blocks=2), set()),
    "missing wait": (without("cp.async.wait_group"), {"cp.async not waited for"}),
    "barrier for one warp": (
        in_ptx("setp.lt.u32 %p, %t, 32; @%p bar.sync 0;", warps=2),
        {"warps at different barriers"},
    ),
    "shuffle for some lanes": (
        in_ptx("setp.lt.u32 %p, %t, 9; @%p shfl.sync.idx.b32 %out, %t, 0, 31, -1;"),
        {"warp-wide instruction with lanes missing"},
    ),
}


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("fault", PLANTED)
def test_a_planted_fault_is_found(fault, run, emulator):
    plant, expected = PLANTED[fault]
    emulator.machine.start(RUNS[run])
    plant(emulator)
    assert found(emulator) == expected


def test_a_missing_barrier_on_shared_memory_is_found(emulator):
    without("bar.sync")(emulator)
    assert races("warps") <= found(emulator)


def test_a_broken_promise_to_the_compiler_is_refused(emulator):
    x = torch.zeros(1025)
    aligned = _add.warmup(x, x, x, 1024, True, grid=(1,))
    with pytest.raises(ValueError, match="not compiled for x"):
        aligned[1, 1, 1](x[1:], x, x, 1024, True)


@pytest.mark.parametrize(
    ("stage", "message"),
    [(lambda: torch.empty(4), "other bits"), (lambda: add(masked=False), "out of bounds")],
)
def test_a_stage_fails_its_test_on_a_finding_or_an_unwritten_result(stage, message, emulator):
    with pytest.raises(pytest.fail.Exception, match=message):
        checked(stage, emulator.machine, list(RUNS))()
