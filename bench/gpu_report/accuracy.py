"""Holds each stage, and the whole of `refine`, to the float64 reference."""

import functools

import torch

import maviseg
from bench.gpu_report import cases, findings
from maviseg.backends import choice
from tests import reference
from tests.support import GPU_CONTRACT, relative_error

TITLE = "Errors are of distances and probabilities at their worst, and otherwise relative:"
TRITON = {"backend": "triton"}
READ_OUTS = {"along edges": {}, "bilinear": {"edges": False}, "of logits": {"logits": True}}


def _against(found, expected):
    same = found.cpu().argmax(-1) == expected.argmax(-1)
    return relative_error(found, expected), float(same.double().mean())


def knn(case):
    distances, indices = (each.cpu() for each in maviseg.knn(case.features, time_dim=1, **TRITON))
    if (indices.sort().values.diff() == 0).any():
        raise ArithmeticError("a neighbour is listed twice")
    best = case.distances.topk(indices.shape[-1], largest=False).values
    # Rows that tie may swap, so indices are judged by the distances that they stand for.
    true = case.distances.gather(2, indices) <= best[..., -1:] + 1e-9
    return float((distances - best).abs().max()), float(true.double().mean())


def fuse_scores(case):
    inputs = case.scores, case.features, case.bank
    return _against(maviseg.refine(*inputs, time_dim=1, iterations=0, **TRITON), case.fused)


def _dense(graph):
    images = zip(graph.row_offsets.cpu(), graph.columns.cpu(), graph.values.cpu(), strict=True)
    return torch.stack([maviseg.Graph(*parts).to_sparse_csr().to_dense() for parts in images])


def build_graph(case):
    """From the device's own neighbours, so that only this stage is judged."""
    lists = (each.cpu() for each in maviseg.knn(case.features, time_dim=1, **TRITON))
    expected = torch.stack([reference.build_graph(*each) for each in zip(*lists, strict=True)])
    found = _dense(maviseg.build_graph(case.features, time_dim=1, **TRITON))
    return relative_error(found, expected), None


def diffuse(case):
    graph = maviseg.build_graph(case.features, time_dim=1, **TRITON)
    found = maviseg.diffuse(graph, case.fused.float().cuda(), **TRITON)
    return _against(found, reference.diffuse(_dense(graph).double(), case.fused))


def refine(case):
    inputs = case.scores, case.features, case.bank
    found = maviseg.refine(*inputs, time_dim=1, **TRITON)
    if not torch.equal(found, maviseg.refine(*inputs, time_dim=1, **TRITON)):
        raise ArithmeticError("a second call gave other bits")
    return _against(found, case.refined)


def upsample(case, size, **mode):
    scores, pixels = case.refined[0].T.unflatten(1, case.grid).float(), cases.pixels(size)
    expected = reference.upsample_probabilities(scores, pixels, **mode)
    inputs = scores.cuda(), pixels.cuda()
    soft = maviseg.upsample_probabilities(*inputs, **mode, **TRITON).cpu()
    labels = maviseg.upsample_labels(*inputs, **mode, **TRITON).cpu()
    return float((soft - expected).abs().max()), float(
        (labels == expected.argmax(0)).double().mean()
    )


# The first two are float16's precision, of one row and of a product of two.
LIMITS = {knn: 2**-10, fuse_scores: 2e-3, build_graph: 1e-5, diffuse: 5e-5}
LIMITS[refine] = GPU_CONTRACT["error"]


def _check(case, stage, measure, limit):
    with findings.attempt(f"{stage} on {case.name}"):
        error, labels = measure(case)
        passed = error <= limit and (labels is None or labels >= GPU_CONTRACT["labels"])
        row = {"input": case.name, "stage": stage, "error": f"{error:.1e}", "limit": f"{limit:.0e}"}
        row["equal labels or neighbours"] = "" if labels is None else f"{labels:.2%}"
        findings.row(TITLE, row | {"verdict": "right" if passed else "**wrong**"})
        if not passed:
            findings.failure(f"{stage} on {case.name} is wrong")


def _self_checks():
    device = torch.device("cuda", torch.cuda.current_device())
    if reason := choice.obstacle(device):
        return findings.note(f'"auto" does not use these kernels, because {reason}')
    reasons = list(choice.load("checked_triton").obstacles(device))
    for reason in reasons:
        findings.failure(reason)
    if not reasons:
        findings.note('Every stage passed the self-check that "auto" makes')


def run(options):
    small = options.rehearse == "small"
    for name, make in cases.makers(small, options.capture).items():
        with findings.attempt(name):
            findings.row("The inputs:", (case := make()).describe())
            for measure, limit in LIMITS.items():
                _check(case, measure.__name__, measure, limit)
            for mode, settings in READ_OUTS.items() if name == cases.BUNDLED else ():
                measure = functools.partial(upsample, size=(40, 40) if small else None, **settings)
                _check(case, f"upsample, {mode}", measure, 1e-3)
    _self_checks()
