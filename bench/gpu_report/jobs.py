"""Whole jobs, on the trained models if they have been downloaded and otherwise on random ones."""

import functools

import numpy as np
import torch
from PIL import Image

import maviseg
from bench.gpu_report import cases, findings
from maviseg.common.defaults import DETECTOR_MODEL, FEATURES_MODEL, SAM_MODEL, WORDS_MODEL
from maviseg.objects.models import ObjectModels, Sight

WORDS = ["person", "flag", "helmet"]
CLICKS = {"face": [(0.44, 0.22)], "suit": [(0.35, 0.7), (0.2, 0.55)], "background": [(0.8, 0.1)]}
KINDS = "siglip", "dino", "sam", "owlvit"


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


class Jobs:
    """Each gives a function of no arguments, whose result has labels."""

    def __init__(self, folder, small):
        self._folder, self._small = folder, small
        self.words_model, self.features_model, self._sam, self._detector = _models(folder, small)
        self.photo = cases.photograph((48, 48) if small else None)
        self._options = {"resolution": 32} if small else {}

    def _segmenter(self, model, place, **options):
        return maviseg.Segmenter(model, **place, **self._options, **options)

    def by_words(self, place):
        return self._segmenter(self.words_model, place, features_model=self.features_model)

    def words(self, place):
        return functools.partial(self.by_words(place), self.photo, WORDS)

    def clicks(self, place):
        side = self.photo.width
        clicks = {
            name: [(int(x * side), int(y * side)) for x, y in own] for name, own in CLICKS.items()
        }
        segmenter = self._segmenter(self.features_model, place, edges=True)
        return functools.partial(segmenter, self.photo, clicks=clicks)

    def examples(self, place):
        mask = Image.new("L", (16, 16))
        mask.paste(1, (5, 1, 9, 6))
        masks = [np.asarray(mask.resize(self.photo.size, Image.Resampling.NEAREST))]
        learner = self._segmenter(self.features_model, place)
        bank = maviseg.harvest([self.photo], learner, ["background", "head"], masks=masks)
        mirrored = self.photo.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
        return functools.partial(self._segmenter(self.features_model, place, bank=bank), mirrored)

    def _object_models(self, place):
        return ObjectModels(
            self._sam, 256 if self._small else None, **place, detector=self._detector
        )

    def objects(self, place):
        segmenter = self._segmenter(
            self.words_model, place, features_model=self.features_model, objects=True
        )
        segmenter.object_models = self._object_models(place)
        return functools.partial(segmenter, self.photo, WORDS)

    def outputs_for_objects(self, place):
        sight = Sight(self._object_models(place), self.photo)
        prompts = [((x, y, 1),) for own in CLICKS.values() for x, y in own]
        return *sight.outline(prompts), *sight.detections

    def harvested_labels(self, place):
        from maviseg.cli.main import main

        (photos := self._folder / "photos").mkdir(exist_ok=True)
        for number in range(8):
            self.photo.rotate(45 * number).save(photos / f"{number}.png")
        out = self._folder / place["device"]
        flags = {
            "model": self.words_model,
            "features-model": self.features_model,
            **place,
            **self._options,
        }
        flags |= {"concepts": ",".join(WORDS), "out": out}
        try:
            main(["segment", str(photos), "--harvest", *(f"--{k}={v}" for k, v in flags.items())])
        except SystemExit as ending:
            if ending.code or not (out / "bank.safetensors").exists():
                raise RuntimeError(f"on {place['device']} it left no bank, or failed") from ending
        return np.stack([Image.open(out / f"{number}.png") for number in range(8)])
