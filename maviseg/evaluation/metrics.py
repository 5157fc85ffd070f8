"""mIoU, pixel accuracy and mAP, from counts that are kept per image."""

from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from maviseg import readout
from maviseg.evaluation.benchmarks import VOID

METRICS = ("miou", "pacc", "map")
_RESAMPLES = 1000


class ImageScore(TypedDict):
    counts: list[list[int]]  # label, then correct, predicted and true pixels, void left out
    ap: float | None  # mean over the classes present; None if every pixel is void


def average_precision(scores: np.ndarray, positives: np.ndarray, totals: np.ndarray) -> float:
    """Item i stands for `totals[i]` pixels that share a score, `positives[i]` of them true."""
    order = np.argsort(-scores)
    ends = np.append(np.flatnonzero(np.diff(scores[order])), len(order) - 1)  # ties enter together
    hits, seen = positives[order].cumsum()[ends], totals[order].cumsum()[ends]
    return float((np.diff(hits, prepend=0) * hits / np.maximum(seen, 1)).sum() / hits[-1])


class Scorer:
    """Scores any number of fields against one image's ground truth, at its native size."""

    def __init__(
        self, truth: np.ndarray, grid: tuple[int, int], classes: int, bilinear: bool
    ) -> None:
        self._grid, self._classes, self._bilinear = grid, classes, bilinear
        self._size = truth.shape[1], truth.shape[0]
        self._valid = truth != VOID
        self._truth = truth[self._valid].astype(np.int64)
        tokens = readout.token_of_each_pixel(grid, self._size).numpy()[self._valid]
        # Under the nearest read-out a token's pixels share everything, so their counts suffice.
        self.pixels_by_token = np.bincount(
            tokens * classes + self._truth, minlength=grid[0] * grid[1] * classes
        ).reshape(-1, classes)
        self._true = self.pixels_by_token.sum(0)
        self._per_token = self.pixels_by_token.sum(1)

    def __call__(self, scores: Tensor, labels: Sequence[int]) -> ImageScore:
        """N × len(labels) class scores, whose columns include every class present."""
        scores, columns = scores.float().cpu(), np.array(labels)
        if self._bilinear:
            winners = readout.bilinear_labels(scores.unflatten(0, self._grid), self._size)
            predicted = columns[winners.numpy()[self._valid]]
            weights = predicted == self._truth, np.ones(len(predicted))
        else:
            predicted = columns[scores.argmax(1).numpy()]
            weights = self.pixels_by_token[np.arange(len(predicted)), predicted], self._per_token
        correct, claimed = (
            np.bincount(predicted, w, self._classes).astype(np.int64) for w in weights
        )
        table = np.stack([np.arange(self._classes), correct, claimed, self._true], axis=1)
        precisions = [
            self._precision(scores[:, column], label)
            for column, label in enumerate(labels)
            if self._true[label]
        ]
        return {
            "counts": table[claimed + self._true > 0].tolist(),
            "ap": float(np.mean(precisions)) if precisions else None,
        }

    def _precision(self, scores: Tensor, label: int) -> float:
        if not self._bilinear:
            return average_precision(
                scores.numpy(), self.pixels_by_token[:, label], self._per_token
            )
        pixels = readout.upsample(torch.reshape(scores, self._grid), self._size).numpy()[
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
