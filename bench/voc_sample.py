"""Scores of several kinds on VOC photographs, with DINOv2's tokens as the features."""

import functools
import zlib
from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image
from safetensors.torch import load_file
from torch.nn import functional

import maviseg
from maviseg.common.defaults import FEATURES_MODEL
from maviseg.evaluation.benchmarks import VOID, benchmark_named
from maviseg.evaluation.clicks import draw_clicks
from maviseg.evaluation.layouts import read_png
from maviseg.io import images
from maviseg.pipeline.clicks import PlacedClicks
from tests.support import data_path

VOC = benchmark_named("voc")
SAMPLE = "datasets/VOCdevkit/VOC2012"
CLASSES = 21
CAM_BACKGROUND = 0.4
LOGIT_GRID = 64


@dataclass
class Photograph:
    name: str
    image: Image.Image
    truth: np.ndarray
    features: torch.Tensor  # d × rows × columns


def labelled(listing, count=None, folder=None):
    """Yields each name, photograph and ground truth."""
    folder = folder or data_path(SAMPLE)
    for name in (folder / f"ImageSets/Segmentation/{listing}.txt").read_text().split()[:count]:
        image = images.read_image(folder / f"JPEGImages/{name}.jpg", as_stored=True)
        yield (
            name,
            image,
            VOC.labels(read_png(folder / f"SegmentationClass/{name}.png")),
        )


def photographs(listing, count=None, folder=None, model=None, **options):
    segmenter = maviseg.Segmenter(
        model or FEATURES_MODEL, **{"resolution": 448, "device": "cpu", **options}
    )
    for name, image, truth in labelled(listing, count, folder):
        capture = segmenter.capture(image, clicks={"any": [(0, 0)]})
        yield Photograph(name, image, truth, capture.features.T.unflatten(1, capture.grid))


def _cosines(photograph, rows):
    return torch.einsum("kd,dhw->khw", rows, functional.normalize(photograph.features, dim=0))


def placed_clicks(photograph, count=10):
    drawn = draw_clicks(photograph.truth, count, 4, photograph.name)
    named = {str(label): points for label, points in drawn.items()}
    return PlacedClicks(named, photograph.image.size, photograph.features.shape[1:])


# Each gives K × h × w scores, and the label that each of the K stands for.
def clicks(photograph):
    placed, features = placed_clicks(photograph), photograph.features
    scores = placed.cosines(functional.normalize(features.flatten(1).T, dim=1))
    return scores.T.unflatten(1, features.shape[1:]), list(map(int, placed.names))


@functools.cache
def _exemplars():
    """Each class's mean unit token in the `train` list."""
    sums = 0
    for photograph in photographs("train"):
        one_hot = torch.tensor(photograph.truth) == torch.arange(CLASSES)[:, None, None]
        shares = functional.adaptive_avg_pool2d(one_hot.float(), photograph.features.shape[1:])
        sums += torch.einsum(
            "khw,dhw->kd", shares, functional.normalize(photograph.features, dim=0)
        )
    return functional.normalize(sums)


def anchors(photograph):
    labels = sorted({0, *np.unique(photograph.truth).tolist()} - {VOID})
    return _cosines(photograph, _exemplars()[labels]), labels


def activation_maps(photograph):
    present = [label for label in np.unique(photograph.truth).tolist() if 0 < label < VOID]
    maps = load_file(data_path("captures/cams.safetensors"))[photograph.name].float()
    maps = maps[[label - 1 for label in present]][None]
    maps = functional.interpolate(maps, photograph.features.shape[1:], mode="bilinear")[0]
    maps -= maps.amin((1, 2), keepdim=True)
    maps /= maps.amax((1, 2), keepdim=True).clamp(min=1e-9)
    return torch.cat([torch.full_like(maps[:1], CAM_BACKGROUND), maps]), [0, *present]


def deeplab(photograph):
    logits = load_file(data_path("captures/deeplab.safetensors"))[photograph.name].float()
    logits = functional.interpolate(logits[None], LOGIT_GRID, mode="bilinear", align_corners=True)
    return logits[0], list(range(CLASSES))


def nearly_right(photograph):
    one_hot = torch.tensor(photograph.truth) == torch.arange(CLASSES)[:, None, None]
    shares = functional.adaptive_avg_pool2d(one_hot.float(), LOGIT_GRID)
    generator = torch.Generator().manual_seed(zlib.crc32(photograph.name.encode()))
    return 8 * shares + 0.5 * torch.randn(shares.shape, generator=generator), list(range(CLASSES))


NOISY = {"anchors": anchors, "clicks": clicks, "activation maps": activation_maps}
LOGITS = {"DeepLab": deeplab, "nearly right": nearly_right}
SCORES = NOISY | LOGITS
