"""Each stage and the whole of `refine`, beside the paper's cost table and the best torch peer."""

from functools import partial

import torch

import maviseg
from bench.cost import PAPER, STAGES
from bench.gpu_report import cases, clock, findings, peers
from bench.memory import peak_extra_bytes
from tests.support import GPU_CONTRACT, assert_contract, relative_error

EAGER, GRAPHED = "Called eagerly", "In a CUDA graph"
GOALS = "The goals for `refine` at the paper's size are 3 times the peer, and 0.5 ms on an H100."
UNCHECKED = {"backend": "triton", "check_finite": False}
# Cosines in float16 are too coarse for our contract, but a peer must still do the same job.
_PEERS_LIMIT = 0.2


def _sides(case, stage):
    """Our call, each peer's, the right answer, and what turns a result into it."""
    scores, features, bank = inputs = case.scores, case.features, case.bank
    field, whole = case.fused.float().cuda(), partial(maviseg.refine, *inputs, time_dim=1)
    graph = partial(maviseg.build_graph, features, time_dim=1, **UNCHECKED)

    def matrix(way):
        return peers.MATRICES[way](peers.unit_rows(features))

    def diffuse(given):
        if isinstance(given, maviseg.Graph):
            return maviseg.diffuse(given, field, **UNCHECKED)
        return peers.diffuse(given, field)

    if stage == "fuse_scores":
        theirs = {
            "torch": lambda: peers.fuse_scores(
                scores, None if bank is None else peers.unit_rows(features), bank
            )
        }
        return partial(whole, iterations=0, **UNCHECKED), theirs, case.fused, torch.clone
    if stage == "build_graph":
        return graph, {way: partial(matrix, way) for way in peers.MATRICES}, case.refined, diffuse
    if stage == "diffuse":
        theirs = {way: partial(diffuse, matrix(way)) for way in ("CSR", "dense float16")}
        return partial(diffuse, graph()), theirs, case.refined, torch.clone
    theirs = {way: partial(peers.refine, way, *inputs) for way in peers.MATRICES}
    return partial(whole, **UNCHECKED), theirs, case.refined, torch.clone


def _cost(milliseconds, peak):
    return f"{milliseconds:.3f} ms, {peak / 1e6:.0f} MB"


def rows_of(case, stage):
    """By mode, a row of the cost table. Each result is checked in the mode that is timed."""
    ours, theirs, expected, finish = _sides(case, stage)
    for mode, prepare in {EAGER: lambda call: call, GRAPHED: clock.graphed}.items():
        assert_contract(finish((timed := prepare(ours))()), expected, **GPU_CONTRACT)
        calls, errors = {"maviseg": timed}, {}
        for way, call in list(theirs.items()):
            if mode == GRAPHED and way in peers.WAITING and stage != "diffuse":
                continue
            try:
                errors[way] = relative_error(finish((timed := prepare(call))()), expected)
                if not errors[way] < _PEERS_LIMIT:
                    raise ArithmeticError(f"its error is {errors[way]:.2g}")
                calls[way] = timed
            except (ArithmeticError, RuntimeError) as error:
                findings.left_out(
                    f"The peer {way}, for {stage} on {case.name}: {findings.cause_of(error)}"
                )
                del theirs[way]
        times = clock.milliseconds(calls)
        row = {"input": case.name, "stage": stage}
        row["the paper's, on an A100"] = PAPER[stage] if case.is_the_papers else ""
        # A graph keeps the memory that its eager call takes.
        row["maviseg"] = _cost(own := times.pop("maviseg"), peak_extra_bytes(ours, "cuda"))
        if best := min(times, key=times.get, default=None):
            row["best peer"] = _cost(times[best], peak_extra_bytes(theirs[best], "cuda"))
            row |= {"which is": best, "its error": f"{errors[best]:.0e}"}
            row["speed-up"] = f"{times[best] / own:.1f}×"
        yield mode, row


def _in_a_loop(case, size):
    """The calls that a frame's loop is made of."""
    scores, features, pixels = case.scores[0, 0], case.features[0, 0], cases.pixels(size).cuda()
    graph, out = maviseg.build_graph(features, **UNCHECKED), torch.empty_like(scores)
    maps, labels = out.T.unflatten(1, case.grid), pixels.new_empty(pixels.shape[:2])
    calls = {
        "refine": partial(maviseg.refine, scores, features, out=out),
        "refine over a Graph": partial(maviseg.refine, scores, graph, out=out),
        "upsample_labels, into bytes": partial(maviseg.upsample_labels, maps, pixels, out=labels),
        "the same, bilinear": partial(maviseg.upsample_labels, maps, size, False, out=labels),
    }
    for name, call in calls.items():
        with findings.attempt(name):
            expected, unchecked = call().clone(), partial(call, check_finite=False)
            modes = {"by default": call, "unchecked": unchecked}
            modes["in a CUDA graph"] = replay = clock.graphed(unchecked)
            replay().zero_()
            assert torch.equal(replay(), expected), "the replay gave other bits"
            row = {mode: f"{time:.3f} ms" for mode, time in clock.milliseconds(modes).items()}
            findings.row("A loop over frames of {} by {}:".format(*size), {"call": name, **row})


def run(options):
    small = options.rehearse == "small"
    findings.note("Times are medians, with no check for NaN. Memory is the peak beyond the inputs")
    findings.note(GOALS)
    makers = cases.makers(small, options.capture)
    for name, make in makers.items():
        with findings.attempt(name):
            case = make()
            for stage in STAGES:
                with findings.attempt(f"{stage} on {name}"):
                    for mode, row in rows_of(case, stage):
                        findings.row(f"{mode}:", row)
    _in_a_loop(makers[cases.FRAME](), (64, 36) if small else (1280, 720))
