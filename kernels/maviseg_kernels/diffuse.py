"""One launch per step: the sparse product, fused with the restart term and the blend.

Each launch carries a step of two schedules, the definition and its shorter series. The first step
also chooses one for each image, so that the host needn't wait for the device to look at the field.
An image that takes the series sits the next few launches out, and then starts afresh.
"""

import triton
import triton.language as tl

from maviseg_kernels import tiles
from maviseg_kernels.common import INFINITY, image_and_block
from maviseg_kernels.diffuse_pack import diffuse_pack_kernel
from maviseg_kernels.launching import Array, launch, planned

Schedule = tuple[tuple[float, float, float], ...]


@triton.jit
def _suits_series(
    spreads: tl.tensor,
    tokens: tl.int32,
    faint_spread: tl.float32,
    faint_lead: tl.float32,
    widest_spread: tl.float32,
    LENGTH: tl.constexpr,
) -> tl.tensor:
    """Applies maviseg.backends.schedule.SeriesLimits. The tokens' leads follow their spreads."""
    lanes = tl.arange(0, LENGTH)
    least, most = tl.full((LENGTH,), INFINITY, tl.float32), tl.zeros((LENGTH,), tl.float32)
    for first in range(0, tokens, LENGTH):
        spread = tl.load(spreads + tl.minimum(first + lanes, tokens - 1))
        least, most = tl.minimum(least, spread), tl.maximum(most, spread)
    widest, close = tl.max(most), tl.zeros((LENGTH,), tl.int32)
    for first in range(0, tokens, LENGTH):
        lead = tl.load(spreads + tokens + first + lanes, first + lanes < tokens, other=INFINITY)
        close += lead < faint_lead * widest
    distinct = (faint_spread * widest < tl.min(least)) & (tl.sum(close) <= tokens // 4)
    return (distinct & (widest < widest_spread)).to(tl.int32)


@triton.jit
def _load_four(pointers: tl.tensor, present: tl.tensor) -> tuple[tl.tensor, ...]:
    """The four values at each pointer, from one vector load."""
    ROWS: tl.constexpr = pointers.shape[0]
    pointers = pointers[:, :, None] + tl.arange(0, 4)[None, None, :]
    four = tl.load(pointers) if ROWS == 1 else tl.load(pointers, present[:, :, None], other=0)
    even, odd = tl.split(tl.reshape(four, (ROWS, pointers.shape[1], 2, 2)))
    a, c = tl.split(even)
    b, d = tl.split(odd)
    return a[:, :, None], b[:, :, None], c[:, :, None], d[:, :, None]


@triton.jit(do_not_specialize=["series_step", "tokens", "concepts", "graphs", "room"])
def diffuse_kernel(
    current: tl.tensor,
    previous: tl.tensor,
    spread: tl.float32,
    restart: tl.float32,
    series_step: tl.int32,
    series_spread: tl.float32,
    series_restart: tl.float32,
    series_carry: tl.float32,
    result: tl.tensor,
    suits_series: tl.tensor,
    contrasts: tl.tensor,
    start: tl.tensor,
    spans: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    tokens: tl.int32,
    concepts: tl.int32,
    graphs: tl.int32,
    room: tl.int32,
    faint_spread: tl.float32,
    faint_lead: tl.float32,
    widest_spread: tl.float32,
    FIRST: tl.constexpr,
    LAST: tl.constexpr,
    ROWS: tl.constexpr,
    CHUNK: tl.constexpr,
    CONCEPTS: tl.constexpr,
    LENGTH: tl.constexpr,
) -> None:
    """The LAST step writes `result`, in plain rows. The others replace `previous`, in panels."""
    image, block = image_and_block(tl.cdiv(tokens, ROWS))
    if FIRST:
        series = False
        if block + tl.program_id(1) == 0:
            contrasts += 2 * image * tokens
            choice = _suits_series(
                contrasts, tokens, faint_spread, faint_lead, widest_spread, LENGTH
            )
            tl.store(suits_series + image, choice)
    else:
        series = tl.load(suits_series + image) != 0
        if series & (series_step < 0):
            return
        if series & (series_step == 0):
            current = start
    row = tl.minimum(block * ROWS + tl.arange(0, ROWS)[:, None], tokens - 1)
    lanes = tl.arange(0, CONCEPTS)[None, None, :]
    graph = (image.to(tl.int32) % graphs).to(tl.int64)
    panel = (image * tl.num_programs(1) + tl.program_id(1)) * tokens * CONCEPTS + lanes
    spans += (graph * tokens + row) * 2
    first_chunk, chunks = tl.load(spans), tl.load(spans + 1)
    # A warp takes one row. Each quarter of its lanes gathers the sources of four entries a chunk.
    entries = (graph * room + first_chunk) * CHUNK + 4 * tl.arange(0, CHUNK // 4)[None, :]
    terms = tl.zeros((ROWS, CHUNK // 4, CONCEPTS), tl.float32)
    for chunk in range(tl.max(chunks)):
        at, present = entries + tl.cast(chunk, tl.int64) * CHUNK, chunk < chunks
        source, weight = _load_four(sources + at, present), _load_four(weights + at, present)
        for i in tl.static_range(4):
            terms += weight[i] * tl.load(current + panel + source[i].to(tl.int64) * CONCEPTS)

    row = row[:, :, None]
    own = panel + row * CONCEPTS
    value = tl.where(series, series_spread, spread) * tl.sum(terms, 1, keep_dims=True)
    value += tl.where(series, series_restart, restart) * tl.load(start + own)
    # Rows past the end repeat the last, and would race with it for its place in `previous`.
    real = None if ROWS == 1 else block * ROWS + tl.arange(0, ROWS)[:, None, None] < tokens
    if series & (series_carry != 0):
        value += series_carry * tl.load(previous + own, real)
    if LAST:
        k = tl.program_id(1) * CONCEPTS + lanes
        wanted = k < concepts if ROWS == 1 else (k < concepts) & real
        tl.store(result + (image * tokens + row) * concepts + k, value, wanted)
    else:
        tl.store(previous + own, value, real)


def _side_by_side(definition: Schedule, series: Schedule) -> list[tuple[float, ...]]:
    """The coefficients of each launch. Both schedules end on the last."""
    steps = [(number, *step) for number, step in enumerate(series)]
    if len(steps) > 1:  # the second step carries x[0], which no buffer holds: it is the field
        number, spread, restart, carry = steps[1]
        steps[1] = number, spread, restart + carry, 0.0
    padded = [(-1, 0.0, 0.0, 0.0)] * (len(definition) - len(series)) + steps
    return [(*plain[:2], *short) for plain, short in zip(definition, padded, strict=True)]


@planned
def diffuse(
    row_offsets: Array,
    columns: Array,
    values: Array,
    field: Array,
    definition: Schedule,
    series: Schedule,
    limits: tuple[float, float, float],
    fault: Array,
    out: Array | None,
) -> tuple[Array]:
    """maviseg.backends.schedule describes the schedules and their `limits`.

    All arrays are contiguous. The matrix has one graph for each image, or one for all.
    """
    (batch, tokens, concepts), (graphs, capacity) = field.shape, columns.shape
    pack, tile = tiles.TILES.pack, tiles.TILES.diffuse
    width, chunk = tile["CONCEPTS"], tile["CHUNK"]
    panels, room = tiles.divide_up(concepts, width), capacity // chunk + tokens
    start, *pair = (field.new_empty((batch, panels, tokens, width)) for _ in range(3))
    contrasts, spans = field.new_empty((batch, 2, tokens)), columns.new_empty((graphs, tokens, 2))
    sources, weights = (part.new_empty((graphs, room, chunk)) for part in (columns, values))
    packed = contrasts, start, spans, sources, weights, tokens, concepts, graphs, room
    launch(
        diffuse_pack_kernel,
        (batch * tiles.divide_up(tokens, pack["ROWS"]),),
        *(row_offsets, columns, values, field, fault, *packed, capacity, chunk, width),
        tile=pack,
    )

    result, suits_series = out or field.new_empty(field.shape), columns.new_empty((batch,))
    for number, coefficients in enumerate(_side_by_side(definition, series)):
        first, last = number == 0, number == len(definition) - 1
        launch(
            diffuse_kernel,
            (batch * tiles.divide_up(tokens, tile["ROWS"]), panels),
            *(start if first else pair[number % 2], pair[1 - number % 2], *coefficients),
            *(result, suits_series, *packed, *limits, first, last),
            tile=tile,
            as_before=number > 1 and not last,
        )
    return (result,)
