"""Pictures of flat discs, and stand-ins for SAM and the detector that are right about them."""

import numpy as np
import torch
from PIL import Image

from maviseg.objects.detector import Detections
from maviseg.objects.sam import INSIDE, TOP_LEFT, Outlines

SIZE = 256, 192
# The first two touch. Each has a colour of its own.
DISCS = [(60, 60, 30), (119, 60, 30), (190, 130, 40)]
WORDS = "dog", "cat"


def masks_of(discs=DISCS):
    rows, columns = np.ogrid[: SIZE[1], : SIZE[0]]
    return [(columns - x) ** 2 + (rows - y) ** 2 < radius**2 for x, y, radius in discs]


def box_of(disc):
    x, y, radius = disc
    return x - radius, y - radius, x + radius, y + radius


def picture(discs=DISCS):
    pixels = np.full((*SIZE[::-1], 3), (0, 30, 60), np.uint8)
    for number, mask in enumerate(masks_of(discs), 1):
        pixels[mask] = 250, 90 * number % 256, number
    return Image.fromarray(pixels)


def iou(first, second):
    return (first & second).sum() / (first | second).sum()


class ColourSam:
    """It outlines the colour at the middle of a box, or else at the first point."""

    weights, embedded = "colours", 0

    def embed(self, image):
        self.embedded += 1
        return torch.tensor(np.array(image.resize((128, 128), Image.Resampling.NEAREST)))

    def outline(self, pixels, points, kinds, before=None):
        masks = []
        for own, said in zip(points, kinds, strict=True):
            place = own[said >= TOP_LEFT].mean(0) if TOP_LEFT in said else own[said == INSIDE][0]
            x, y = (place * 128).long()
            masks.append((pixels == pixels[y, x]).all(2))
        logits = torch.stack(masks)[:, None].expand(-1, 4, -1, -1) * 16.0 - 8
        return Outlines(logits, torch.full((len(points), 4), 0.95))


class ListedDetector:
    """It sees the same boxes in every picture, each with a probability for each of WORDS."""

    weights = "listed"

    def __init__(self, seen):
        self._seen = seen

    def look(self, _):
        corners = torch.tensor([box for box, _ in self._seen]) / torch.tensor(SIZE * 2)
        logits = torch.tensor([each for _, each in self._seen]).logit(1e-6)
        return Detections(corners, logits, torch.zeros(len(corners), 1))

    def vector(self, word):
        return torch.eye(len(WORDS))[WORDS.index(word)] if word in WORDS else None
