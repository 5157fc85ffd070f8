"""Words, clicks, examples, objects and a folder's harvest, each on the GPU and on the CPU."""

import importlib.util
import tempfile
from pathlib import Path

import numpy as np
import torch

from bench.gpu_report import findings
from bench.gpu_report.jobs import Jobs
from tests.support import relative_error

LEAST_EQUAL, MOST_ERROR = 0.99, 0.02
# Either might choose another precision, which the next step looks at.
PLACES = {
    "GPU": {"device": "cuda", "dtype": "float32"},
    "CPU": {"device": "cpu", "dtype": "float32"},
}


def _compare(name, found, expected, **others):
    equal = (found == expected).mean()
    row = {"job": name, "classes found": len(np.unique(expected)), "equal pixels": f"{equal:.2%}"}
    findings.row(f"At least {LEAST_EQUAL:.0%} of the pixels must be equal:", row | others)
    if not equal >= LEAST_EQUAL:
        findings.failure(f"The masks by {name} are not the CPU's")


def run(options):
    if not importlib.util.find_spec("transformers"):
        return findings.left_out("The models need transformers")
    with tempfile.TemporaryDirectory() as folder:
        jobs = Jobs(Path(folder), options.rehearse == "small")
        with findings.attempt("SAM and the detector"):
            error = max(map(relative_error, *map(jobs.outputs_for_objects, PLACES.values())))
            findings.note(
                f"The outputs of SAM and the detector are within {error:.0e} of the CPU's"
            )
            assert error <= MOST_ERROR, "their outputs are not the CPU's"
        compared = [jobs.words, jobs.clicks, jobs.examples]
        if importlib.util.find_spec("cv2"):
            compared.append(jobs.objects)
        else:
            findings.left_out("Objects need OpenCV")
        for job in compared:
            with findings.attempt(job.__name__):
                calls = {name: job(place) for name, place in PLACES.items()}
                found, expected = (call() for call in calls.values())
                error = relative_error(*(torch.tensor(each.scores) for each in (found, expected)))
                cells = {"error of the scores": f"{error:.0e}"}
                _compare(job.__name__, found.labels, expected.labels, **cells)
                assert error <= MOST_ERROR, "the scores are not the CPU's"
        if not importlib.util.find_spec("typer"):
            return findings.left_out("`segment --harvest` needs typer")
        with findings.attempt("segment --harvest"):
            _compare("segment --harvest", *map(jobs.harvested_labels, PLACES.values()))
