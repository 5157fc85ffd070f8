"""mIoU, pixel accuracy and mAP, from counts that are kept per image."""

from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from maviseg.core.upsampling import token_of_each_pixel
from maviseg.evaluation.benchmarks import VOID
from maviseg.io.images import Photograph
from maviseg.pipeline.readout import read_out
from maviseg.pipeline.scores import Scores
from maviseg.pipeline.segmentation import Segmentation

METRICS = ("miou", "pacc", "map")
READOUTS = {
    "nearest": "argmax, then nearest",
    "bilinear": "bilinear, then argmax",
    "edges": "along edges, then argmax",
}
BOUNDARY_PIXELS = 5
_RESAMPLES = 1000


class ImageScore(TypedDict, total=False):
    counts: list[list[int]]  # label, then correct, predicted and true pixels, void left out
    ap: float | None  # mean over the classes present; None if every pixel is void
    boundary: list[list[int]]  # as `counts`, for the pixels near a boundary


def average_precision(scores: np.ndarray, positives: np.ndarray, totals: np.ndarray) -> float:
    """Item i stands for `totals[i]` pixels that share a score, `positives[i]` of them true."""
    order = np.argsort(-scores)
    ends = np.append(np.flatnonzero(np.diff(scores[order])), len(order) - 1)  # ties enter together
    hits, seen = positives[order].cumsum()[ends], totals[order].cumsum()[ends]
    return float((np.diff(hits, prepend=0) * hits / np.maximum(seen, 1)).sum() / hits[-1])


def near_boundaries(truth: np.ndarray) -> np.ndarray:
    """The pixels that have another label, void included, within BOUNDARY_PIXELS in x and in y."""
    from scipy import ndimage

    size = 2 * BOUNDARY_PIXELS + 1
    return ndimage.maximum_filter(truth, size) != ndimage.minimum_filter(truth, size)


def count_pixels(predicted: np.ndarray, truth: np.ndarray, classes: int) -> list[list[int]]:
    """`ImageScore.counts`, from the labels of the pixels that are scored."""
    tallies = [
        np.bincount(each, minlength=classes)
        for each in (truth[predicted == truth], predicted, truth)
    ]
    return np.stack([np.arange(classes), *tallies], axis=1)[tallies[1] + tallies[2] > 0].tolist()


class Scorer:
    """Scores any number of fields against one image's ground truth, at its native size."""

    def __init__(
        self,
        truth: np.ndarray,
        scores: Scores,
        labels: Sequence[int],
        classes: int,
        readout: str = "nearest",
        photograph: Photograph | None = None,
        boundary: bool = False,
    ) -> None:
        """`labels` are the benchmark's for the scores' classes, with all that are present."""
        self._scores, self._labels, self._classes = scores, np.array(labels), classes
        self._size, grid = (truth.shape[1], truth.shape[0]), scores.grid
        self._readout, self._photograph = readout, photograph or Photograph.blank(self._size)
        self._bilinear = readout != "nearest"
        self._near = near_boundaries(truth)[truth != VOID] if boundary else None
        self._valid = truth != VOID
        self._truth = truth[self._valid].astype(np.int64)
        tokens = token_of_each_pixel(grid, self._size).numpy()[self._valid]
        # Under the nearest read-out a token's pixels share everything, so their counts suffice.
        self.pixels_by_token = np.bincount(
            tokens * classes + self._truth, minlength=grid[0] * grid[1] * classes
        ).reshape(-1, classes)
        self._true = self.pixels_by_token.sum(0)
        self._per_token = self.pixels_by_token.sum(1)

    def result(self, field: Tensor) -> Segmentation:
        return read_out(self._scores, field, self._photograph, self._readout)

    def mask(self, field: Tensor) -> np.ndarray:
        return self._labels[self.result(field).labels]

    def counted(self, labels: np.ndarray) -> ImageScore:
        """Of a result's labels."""
        predicted, near = self._labels[labels[self._valid]], self._near
        score: ImageScore = {"counts": count_pixels(predicted, self._truth, self._classes)}
        if near is not None:
            score["boundary"] = count_pixels(predicted[near], self._truth[near], self._classes)
        return score

    def _count_tokens(self, predicted: np.ndarray) -> list[list[int]]:
        weights = self.pixels_by_token[np.arange(len(predicted)), predicted], self._per_token
        correct, claimed = (
            np.bincount(predicted, w, self._classes).astype(np.int64) for w in weights
        )
        table = np.stack([np.arange(self._classes), correct, claimed, self._true], axis=1)
        return table[claimed + self._true > 0].tolist()

    def __call__(self, field: Tensor) -> ImageScore:
        score: ImageScore = {}
        if self._bilinear or self._near is not None:
            score = self.counted((result := self.result(field)).labels)
            scores = torch.from_numpy(result.scores).flatten(0, 1)
        else:
            scores = self._scores.by_class(field).flatten(0, 1).cpu()
            score["counts"] = self._count_tokens(self._labels[scores.argmax(1).numpy()])
        precisions = [
            self._precision(scores[:, column], label)
            for column, label in enumerate(self._labels)
            if self._true[label]
        ]
        score["ap"] = float(np.mean(precisions)) if precisions else None
        return score

    def _precision(self, scores: Tensor, label: int) -> float:
        if not self._bilinear:
            return average_precision(
                scores.numpy(), self.pixels_by_token[:, label], self._per_token
            )
        plane = scores.reshape(1, 1, *self._scores.grid)
        pixels = functional.interpolate(plane, self._size[::-1], mode="bilinear")[0, 0].numpy()[
            self._valid
        ]
        return average_precision(pixels, self._truth == label, np.ones_like(self._truth))


class Totals:
    """One setting's scores on every image."""

    def __init__(self, scores: Sequence[ImageScore], classes: int) -> None:
        self._counts = np.zeros((len(scores), classes, 3))
        for image, score in enumerate(scores):
            for label, *counts in score["counts"]:
                self._counts[image, label] = counts
        self._scored = np.array([score["ap"] is not None for score in scores], float)
        self._precisions = np.array([score["ap"] or 0.0 for score in scores])
        near: list[ImageScore] = [
            {"counts": s["boundary"], "ap": None} for s in scores if "boundary" in s
        ]
        self._boundary = Totals(near, classes) if near else None

    def __len__(self) -> int:
        return len(self._counts)

    def weighted(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """The metrics for each row of image weights. A class in no union has an IoU of NaN."""
        correct, claimed, true = np.moveaxis(np.tensordot(weights, self._counts, 1), -1, 0)
        union = claimed + true - correct
        iou = correct / np.where(union > 0, union, np.nan)
        return {
            "iou": iou,
            "miou": np.nansum(iou, axis=-1) / np.maximum((union > 0).sum(-1), 1),
            "pacc": correct.sum(-1) / np.maximum(true.sum(-1), 1),
            "map": weights @ self._precisions / np.maximum(weights @ self._scored, 1),
        }

    def summary(self, names: Sequence[str] | None = None) -> dict[str, Any]:
        """The metrics as fractions, and with `names` each class's IoU."""
        values = self.weighted(np.ones(len(self)))
        summary: dict[str, Any] = {metric: float(values[metric]) for metric in METRICS}
        if self._boundary is not None:
            summary["boundary_miou"] = self._boundary.summary()["miou"]
        if names is not None:
            ious = [None if np.isnan(iou) else float(iou) for iou in values["iou"]]
            summary["per_class_iou"] = dict(zip(names, ious, strict=True))
        return summary


def bootstrap_gain(after: Totals, before: Totals) -> dict[str, Any]:
    """Each metric's gain, with a 95% percentile interval from resampling the images in pairs."""
    count = len(after)
    weights = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    new, old = after.weighted(weights), before.weighted(weights)
    return {
        metric: {
            "value": after.summary()[metric] - before.summary()[metric],
            "interval": np.quantile(new[metric] - old[metric], [0.025, 0.975]).tolist(),
        }
        for metric in METRICS
    }
