"""How often each loop runs: from the launch's arguments, or where the data decides, by replaying
the kernel's rule in torch on the benchmark's Gaussian features.
"""

import ast
import functools
from pathlib import Path

import torch

from maviseg_kernels import knn_order, knn_settle, tiles


def data_dependent(features, neighbors):
    """Means over the tokens. There must be a whole number of tiles, in a single band."""
    tokens, wanted, width = (
        len(features),
        neighbors + tiles.SETTLED_RANKS,
        tiles.list_width(neighbors),
    )
    unit = torch.nn.functional.normalize(features.float(), dim=1)
    centred = unit - unit[:: tokens // 16 | 1].mean(0)
    distances = (1 - unit @ unit.T).clamp(min=0).fill_diagonal_(torch.inf)

    groups, position = tokens // tiles.GROUP, torch.arange(tokens)
    member = position % tiles.GROUP
    order = member * groups + (position // tiles.GROUP + member * knn_order.STAGGER.value) % groups
    best = distances[:, order].unflatten(1, (groups, -1)).topk(4, largest=False).values
    bits = best.flatten(1).view(torch.int32).long()
    low, high = bits.amin(1), bits.amax(1) + 1
    count, bisections = torch.full((tokens,), bits.shape[1]), 0
    for _ in range(32):
        middle, active = (low + high) // 2, count > width
        below = (bits < middle[:, None]).sum(1)
        enough = active & (below >= wanted)
        low, high, count = (
            low.where(enough, middle),
            middle.where(enough, high),
            below.where(enough, count),
        )
        bisections += active
    limit = best.flatten(1).kthvalue(wanted).values
    full = (best[..., 3] < limit[:, None]).sum(1)

    nearest, indices = distances.topk(wanted, largest=False)
    last, runner_up = nearest[:, neighbors - 1, None], nearest[:, neighbors, None]
    tolerance = knn_settle.ROUNDING.value * (2 * last).sqrt() * centred.abs().amax(1, keepdim=True)
    tolerance += knn_settle.SUMMING.value * (centred.square().sum(1, keepdim=True) + last)
    inside, outside = nearest[:, neighbors - tiles.SETTLED_RANKS :].chunk(2, dim=1)
    doubts = (runner_up - inside <= tolerance).sum(1) + (outside - last <= tolerance).sum(1)

    edges = torch.zeros(tokens, tokens, dtype=torch.bool).scatter_(1, indices[:, :neighbors], True)
    degrees, tile = (edges | edges.T).sum(1).float(), tiles.TILES.diffuse
    merges = (full / (width // tiles.GROUP)).ceil().mean()
    per_block = degrees.view(-1, tile["ROWS"]).amax(1) / (tile["EDGES"] * tile["UNROLL"])
    means = {
        "while crowded": bisections,
        "for _ in range(tl.cdiv(tl.max": merges,
        "for rescan in": full.float().mean() / merges.clamp(min=1e-9),
        "while tl.max(doubtful": (doubts / 2).ceil(),
        "for done in": per_block.ceil(),
        "degree": degrees,
    }
    return {header: float(value.float().mean()) for header, value in means.items()}


@functools.cache
def _loops_of(file):
    tree = ast.parse(Path(file).read_text("utf-8"))
    return [node for node in ast.walk(tree) if isinstance(node, ast.For | ast.While)]


def of_triton_loop(loop, launch, measured):
    around = [
        node
        for node in _loops_of(loop.file)
        if node.lineno <= loop.line <= node.end_lineno
        and "static_range" not in ast.unparse(node).splitlines()[0]
    ]
    node = max(around, key=lambda node: node.lineno)
    for header, trips in measured.items():
        if ast.unparse(node).startswith(header):
            return trips
    names = dict(launch.arguments)
    names["depth"] = names.get("depth_blocks", 0) * tiles.CHANNEL_MULTIPLE
    # The parameters of `largest_magnitude`, which runs over a bank's peaks or over one prototype.
    names["length"] = names.get("concepts" if "DEPTH" in names else "channels")
    names.setdefault("LENGTH", names.get("CONCEPTS"))
    return len(eval(ast.unparse(node.iter), names))


def working_programs(launch):
    x, y, _ = launch.grid
    if launch.kernel.name != "knn_distances_kernel":
        return x * y
    return x * (y + 1) // 2  # those below the diagonal return at once
