"""Words, clicks, examples, objects and a folder's harvest, each on the GPU and on the CPU."""

import functools
import importlib.util
import tempfile
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import maviseg
from bench.gpu_report import cases, clock, findings
from maviseg.common.defaults import DETECTOR_MODEL, FEATURES_MODEL, SAM_MODEL, WORDS_MODEL
from maviseg.objects.models import ObjectModels, Sight
from tests.support import relative_error

WORDS = ["person", "flag", "helmet"]
CLICKS = {"face": [(0.44, 0.22)], "suit": [(0.35, 0.7), (0.2, 0.55)], "background": [(0.8, 0.1)]}
KINDS = "siglip", "dino", "sam", "owlvit"
LEAST_EQUAL, MOST_ERROR = 0.99, 0.02
# A CPU might choose bfloat16, and the GPU runs in float32.
PLACES = {"GPU": {"device": "cuda"}, "CPU": {"device": "cpu", "dtype": "float32"}}


def _random_models(folder, small):
    import transformers

    from tests import tiny_models

    if small:
        return [tiny_models.save(kind, folder / kind) for kind in KINDS]
    torch.manual_seed(0)
    words = transformers.SiglipConfig(text_config={"vocab_size": 256_000})
    transformers.SiglipModel(words).save_pretrained(folder / "siglip")
    tiny_models.t5_tokenizer().save_pretrained(folder / "siglip")
    features = transformers.Dinov2Config(hidden_size=384, num_attention_heads=6, image_size=518)
    transformers.Dinov2Model(features).save_pretrained(folder / "dino")
    transformers.Sam2Model(transformers.Sam2Config()).save_pretrained(folder / "sam")
    tiny_models.owlvit(full_size=True).save_pretrained(folder / "owlvit")
    tiny_models.clip_tokenizer().save_pretrained(folder / "owlvit")
    return [folder / kind for kind in KINDS]


def _models(folder, small):
    from huggingface_hub import try_to_load_from_cache

    names = WORDS_MODEL, FEATURES_MODEL, SAM_MODEL, DETECTOR_MODEL
    stored = (try_to_load_from_cache(name, "model.safetensors") for name in names)
    if not small and all(isinstance(path, str) for path in stored):
        findings.note(f"The weights are the trained ones of {', '.join(names)}")
        return names
    why = "tiny" if small else "of the real size, since the trained ones haven't been downloaded"
    findings.note(f"The weights are random, and {why}")
    return _random_models(folder, small)


class _Jobs:
    """Each gives a function of no arguments, whose result has labels."""

    def __init__(self, folder, small):
        self._folder, self._small = folder, small
        self._words, self._features, self._sam, self._detector = _models(folder, small)
        self._photo = cases.photograph((48, 48) if small else None)
        self._options = {"resolution": 32} if small else {}

    def _segmenter(self, model, place, **options):
        return maviseg.Segmenter(model, **place, **self._options, **options)

    def words(self, place):
        segmenter = self._segmenter(self._words, place, features_model=self._features)
        return functools.partial(segmenter, self._photo, WORDS)

    def clicks(self, place):
        side = self._photo.width
        clicks = {
            name: [(int(x * side), int(y * side)) for x, y in own] for name, own in CLICKS.items()
        }
        segmenter = self._segmenter(self._features, place, edges=True)
        return functools.partial(segmenter, self._photo, clicks=clicks)

    def examples(self, place):
        mask = Image.new("L", (16, 16))
        mask.paste(1, (5, 1, 9, 6))
        masks = [np.asarray(mask.resize(self._photo.size, Image.Resampling.NEAREST))]
        learner = self._segmenter(self._features, place)
        bank = maviseg.harvest([self._photo], learner, ["background", "head"], masks=masks)
        mirrored = self._photo.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
        return functools.partial(self._segmenter(self._features, place, bank=bank), mirrored)

    def _object_models(self, place):
        return ObjectModels(
            self._sam, 256 if self._small else None, **place, detector=self._detector
        )

    def objects(self, place):
        segmenter = self._segmenter(self._words, place, features_model=self._features, objects=True)
        segmenter.object_models = self._object_models(place)
        return functools.partial(segmenter, self._photo, WORDS)

    def outputs_for_objects(self, place):
        sight = Sight(self._object_models(place), self._photo)
        prompts = [((x, y, 1),) for own in CLICKS.values() for x, y in own]
        return *sight.outline(prompts), *sight.detections

    def harvested_labels(self, place):
        from maviseg.cli.main import main

        (photos := self._folder / "photos").mkdir(exist_ok=True)
        for number in range(8):
            self._photo.rotate(45 * number).save(photos / f"{number}.png")
        out = self._folder / place["device"]
        flags = {"model": self._words, "features-model": self._features, **place, **self._options}
        flags |= {"concepts": ",".join(WORDS), "out": out}
        try:
            main(["segment", str(photos), "--harvest", *(f"--{k}={v}" for k, v in flags.items())])
        except SystemExit as ending:
            if ending.code or not (out / "bank.safetensors").exists():
                raise RuntimeError(f"on {place['device']} it left no bank, or failed") from ending
        return np.stack([Image.open(out / f"{number}.png") for number in range(8)])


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
        jobs = _Jobs(Path(folder), options.rehearse == "small")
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
                time = clock.milliseconds({"GPU": calls["GPU"]})["GPU"]
                cells = {
                    "error of the scores": f"{error:.0e}",
                    "a call on the GPU": f"{time:.1f} ms",
                }
                _compare(job.__name__, found.labels, expected.labels, **cells)
                assert error <= MOST_ERROR, "the scores are not the CPU's"
        if not importlib.util.find_spec("typer"):
            return findings.left_out("`segment --harvest` needs typer")
        with findings.attempt("segment --harvest"):
            _compare("segment --harvest", *map(jobs.harvested_labels, PLACES.values()))
