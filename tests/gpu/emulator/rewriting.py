"""Rewrites a parsed kernel: into fewer kinds of instruction, and as ptxas might."""

import dataclasses
import functools
import itertools
import re

from tests.gpu.emulator.ptx import Instruction


def simplified(kernel):
    """With the compound instructions of sm_90 and later spelt out in those of sm_80."""
    steps = [list(_steps(each)) for each in kernel.instructions]
    starts = [0, *itertools.accumulate(map(len, steps))]
    labels = {label: starts[number] for label, number in kernel.labels.items()}
    return dataclasses.replace(kernel, instructions=[*itertools.chain(*steps)], labels=labels)


def fused(kernel):
    """With every multiply and add joined that ptxas would be free to join."""
    return dataclasses.replace(kernel, instructions=list(_fused_instructions(kernel)))


def _steps(each):
    """The instruction itself, or the simpler ones that stand for it."""
    step = functools.partial(Instruction, each.text[:60], each.place)
    if re.fullmatch(r"(add|sub|mul|fma)\.f32x2", each.name) and not each.guard:
        return _pair_steps(each, step)
    if re.fullmatch(r"(add|sub|fma)\.f32\.b?f16", each.name) and not each.guard:
        return _mixed_steps(each, step)
    if re.fullmatch(r"(min|max)\.f32", each.name) and len(each.operands) == 4 and not each.guard:
        out, a, b, c = each.operands
        return [step(each.name, ["%first_two", a, b]), step(each.name, [out, "%first_two", c])]
    if re.fullmatch(r"wgmma\.mma_async\.m64n\d+k16\.f32\.f16\.f16", each.name):
        return _wgmma_steps(each, step)
    return [each]


def _pair_steps(each, step):
    halves = [(f"%low{operand}", f"%high{operand}") for operand in each.operands]
    for pair, operand in zip(halves[1:], each.operands[1:], strict=True):
        yield step("unpack.u32", [*pair, operand], count=2)
    for operands in zip(*halves, strict=True):
        yield step(each.name.removesuffix("x2"), list(operands), exact=each.exact)
    yield step("pack.u32", [each.operands[0], *halves[0]], count=2)


def _mixed_steps(each, step):
    (name, narrow), (out, *halves, last) = each.name.rsplit(".", 1), each.operands
    yield from (step(f"cvt.f32.{narrow}", [f"%wide{half}", half]) for half in halves)
    yield step(name, [out, *(f"%wide{half}" for half in halves), last], exact=True)


def _wgmma_steps(each, step):
    *sums, left, right, keeping, left_sign, right_sign, left_turned, right_turned = each.operands
    if each.guard or (left_sign, right_sign) != ("1", "1") or len(sums) % 4:
        raise NotImplementedError(each.text)

    def fetch(registers, descriptor, turned, row):
        yield step("wgmma.rows", ["%rows", descriptor, turned], count=len(registers), offset=row)
        name = f"ldmatrix.m8n8{'.trans' * int(turned)}.shared.u16"
        yield step(name, [*registers, "%rows"], count=len(registers))

    a, b = ["%a0", "%a1", "%a2", "%a3"], ["%b0", "%b1"]
    yield from fetch(a, left, left_turned, 0)
    for first in range(0, len(sums), 4):
        four = sums[first : first + 4]
        yield from fetch(b, right, right_turned, 2 * first)
        yield from (step("mov", [register, "0"], keeping, True) for register in four)
        yield step("mma.m16n8k16.row.col.f32.f16.f16.f32", four + a + b + four)


def _fused_instructions(kernel):
    targets = {kernel.labels[i.operands[0]] for i in kernel.instructions if i.name == "bra"}
    products = {}  # the factors of each register that still holds a product
    for number, each in enumerate(kernel.instructions):
        if number in targets:
            products = {}
        operation, _, kind = each.name.partition(".")
        free = kind in ("f32", "f64") and not each.exact and not each.guard
        if free and operation in ("add", "sub") and products.keys() & each.operands[1:]:
            out, a, b = each.operands
            name, terms = (
                ("fms", [*products[a], b]) if a in products else ("fnma", [*products[b], a])
            )
            name = "fma" if operation == "add" else name
            each = Instruction(each.text, each.place, f"{name}.{kind}", [out, *terms])
        yield each
        written = set(each.operands[: each.count])
        products = {out: ab for out, ab in products.items() if not written & {out, *ab}}
        if free and operation == "mul" and each.operands[0] not in each.operands[1:]:
            products[each.operands[0]] = each.operands[1:]
