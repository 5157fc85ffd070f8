"""What a GPU's default precision, and a folder's batches, do to the time and to the masks."""

import importlib.util
import tempfile
from pathlib import Path

import numpy as np
import torch

from bench.gpu_report import clock, findings
from bench.gpu_report.jobs import WORDS, Jobs
from maviseg.io import images
from maviseg.pipeline.prepared import PreparedImage
from maviseg.pipeline.query import Query
from tests.support import relative_error

PLACES = {"float32": {"device": "cuda", "dtype": "float32"}, "by default": {"device": "cuda"}}
# Of the features. Masks are only shown, since random weights leave many pixels in doubt.
MOST_ERROR = 0.05


def _equal(found, expected):
    return f"{np.mean([a.labels == b.labels for a, b in zip(found, expected, strict=True)]):.2%}"


def _precisions(job):
    calls = {name: job(place) for name, place in PLACES.items()}
    exact, usual = ([call()] for call in calls.values())
    times = {name: f"{time:.1f} ms" for name, time in clock.milliseconds(calls).items()}
    row = {"job": job.__name__, **times, "equal pixels": _equal(usual, exact)}
    findings.row("A whole call, from a photograph in memory to its mask:", row)


def _bare(jobs, segmenter):
    """transformers' two models in our precision, on tensors that are on the GPU already."""
    import transformers

    own = {"device_map": "cuda", "dtype": segmenter.model.network.dtype}
    siglip = transformers.SiglipVisionModel.from_pretrained(jobs.words_model, **own)
    dino = transformers.AutoModel.from_pretrained(jobs.features_model, **own)
    tiles, whole = (
        torch.randn(n, 3, side, side).to(dino.device, dino.dtype)
        for n, side in ((4, 224), (1, 448))
    )
    return torch.inference_mode()(lambda: (siglip(tiles), dino(whole)))


def _batches(jobs, rehearsing):
    exact, segmenter = map(jobs.by_words, PLACES.values())
    model, query = segmenter.model, Query(WORDS)
    turned = (jobs.photo.rotate(45 * turn) for turn in range(model.photographs_at_once))
    photographs = list(map(images.read_photograph, turned))

    def segment(together):
        opened = list(map(segmenter.open, photographs))
        if together:
            PreparedImage.encode_together(opened, query)
        return [each.segment(query) for each in opened]

    found = model.encode_together([each.image for each in photographs])[-1].features
    error = relative_error(found, exact.model.encode(photographs[-1].image).features.cpu())
    findings.note(
        f"The default is {model.precision}, whose features are within {error:.0e} of float32's"
    )
    assert error <= MOST_ERROR, "the features are not float32's"
    calls = {"one at a time": lambda: segment(False), "in a batch": lambda: segment(True)}
    row = {"photographs": len(photographs), "equal pixels": _equal(segment(True), segment(False))}
    if not rehearsing:  # the simulated GPU is unknown to transformers
        bare = _bare(jobs, segmenter)
        calls["the bare models, one at a time"] = lambda: [bare() for _ in photographs]
    times = clock.milliseconds(calls)
    row |= {name: f"{time / len(photographs):.1f} ms" for name, time in times.items()}
    findings.row("By words, for each photograph of a folder, with no reading or writing:", row)


def run(options):
    if not importlib.util.find_spec("transformers"):
        return findings.left_out("The models need transformers")
    with tempfile.TemporaryDirectory() as folder:
        jobs = Jobs(Path(folder), options.rehearse == "small")
        with findings.attempt("batches"):
            _batches(jobs, options.rehearse)
        objects = [jobs.objects] if importlib.util.find_spec("cv2") else []
        for job in jobs.words, jobs.clicks, *objects:
            with findings.attempt(job.__name__):
                _precisions(job)
