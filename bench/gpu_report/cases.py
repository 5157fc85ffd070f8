"""The inputs, each as batch × timesteps × tokens × columns, with its float64 answers."""

import functools
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

import maviseg
from bench import inputs
from maviseg.io import images
from tests import reference

ASSETS = Path(maviseg.__file__).with_name("assets")
GAUSSIAN, BUNDLED, FRAME, BATCH = "Gaussian", "the bundled capture", "a frame", "a batch"
PAPER_SIZE = 4096, 3072


class Case:
    def __init__(self, name, scores, features, grid, with_bank=False):
        self.name, self.grid, bank = name, grid, None
        if with_bank:
            weights, rows = scores[0].float().mean(0).softmax(1), features[0].float().mean(0)
            bank = functional.normalize(weights.T @ functional.normalize(rows))
        self._images = [(*image, bank) for image in zip(scores, features, strict=True)]
        self.scores, self.features = scores.contiguous().cuda(), features.contiguous().cuda()
        self.bank = None if bank is None else bank.cuda()
        self.is_the_papers = len(features) == 1 and features.shape[-2:] == PAPER_SIZE

    def describe(self):
        batch, steps, tokens, channels = self.features.shape
        sizes = {"images": batch, "timesteps": steps, "N": tokens, "d": channels}
        sizes |= {"K": self.scores.shape[-1], "bank": "no" if self.bank is None else "yes"}
        return {"input": self.name, **sizes, "dtype": str(self.features.dtype).partition(".")[2]}

    def _each(self, function):
        means = ((s.double().mean(0), x.double().mean(0), bank) for s, x, bank in self._images)
        return torch.stack([function(*each) for each in means])

    @functools.cached_property
    def distances(self):
        return self._each(lambda _, features, __: reference.distance_matrix(features))

    @functools.cached_property
    def fused(self):
        return self._each(reference.fuse_scores)

    @functools.cached_property
    def refined(self):
        return self._each(reference.refine)


def photograph(size=None):
    picture = images.read_image(ASSETS / "demo.jpg")
    return picture.resize(size) if size else picture


def pixels(size):
    return torch.from_numpy(np.array(photograph(size)))


def _bundled():
    return maviseg.Capture.load(ASSETS / "demo.safetensors")


def _frames(name, count, grid):
    """The bundled features in ViT-S's width, cropped a little further for each frame."""
    capture = _bundled()
    wider = torch.linalg.qr(inputs.gaussian(384, capture.features.shape[1])).Q
    maps = (wider @ capture.features.float().T).unflatten(1, capture.grid)[None]
    crops = (maps[..., number:, number:] for number in range(count))
    rows = [functional.interpolate(each, grid, mode="bicubic")[0].flatten(1).T for each in crops]
    scores = [inputs.scores_for(each, min(inputs.CONCEPTS_WITH_RIVALS, len(each))) for each in rows]
    return Case(name, torch.stack(scores)[:, None], torch.stack(rows)[:, None], grid)


def _gaussian(side, channels):
    features = inputs.gaussian(side**2, channels)
    stacks = inputs.scores_for(features)[None, None], features.half()[None, None]
    return Case(GAUSSIAN, *stacks, (side, side), with_bank=True)


def _stored(name, capture, every=1):
    stacks = (
        stack.unflatten(1, capture.grid)[:, ::every, ::every].flatten(1, 2)[None]
        for stack in capture.stacks()
    )
    grid = tuple(-(-side // every) for side in capture.grid)
    return Case(name, *stacks, grid, with_bank=True)


def makers(small=False, captures=()):
    """By name, what makes each case."""
    grid = (5, 9) if small else (24, 43)
    return {
        GAUSSIAN: lambda: _gaussian(*(9, 128) if small else (64, PAPER_SIZE[1])),
        BUNDLED: lambda: _stored(BUNDLED, _bundled(), 8 if small else 1),
        FRAME: lambda: _frames(FRAME, 1, grid),
        BATCH: lambda: _frames(BATCH, 2 if small else 8, grid),
    } | {
        Path(path).name: lambda path=path: _stored(Path(path).name, maviseg.Capture.load(path))
        for path in captures
    }
