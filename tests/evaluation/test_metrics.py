import numpy as np
import pytest
import torch
from sklearn import metrics

from maviseg.evaluation.metrics import Totals, bootstrap_gain
from tests.evaluation.scoring import scorer_of


@pytest.mark.parametrize("bilinear", [False, True])
def test_against_scikit_learn(bilinear):
    generator, labels = np.random.default_rng(0), [0, 2, 3, 5]
    scores, truths, predictions, precisions = [], [], [], []
    for present in ([0, 2, 255], [0, 3, 255], [255], [2, 3]):
        truth = generator.choice(present, (21, 33)).astype(np.uint8)
        field = torch.randn(35, 4) if bilinear else torch.randn(35, 4).round(decimals=1)
        scores.append(
            scorer_of(truth, (5, 7), 7, "bilinear" if bilinear else "nearest")(field, labels)
        )
        mode = "bilinear" if bilinear else "nearest-exact"
        pixels = torch.nn.functional.interpolate(
            field.T.reshape(1, 4, 5, 7), truth.shape, mode=mode
        )[0].numpy()[:, truth != 255]
        truths.append(truth[truth != 255])
        predictions.append(np.array(labels)[pixels.argmax(0)])
        each = [
            metrics.average_precision_score(truths[-1] == label, pixels[labels.index(label)])
            for label in set(truths[-1])
        ]
        precisions += [np.mean(each)] if each else []

    found, pair = (
        Totals(scores, 7).summary("abcdefg"),
        (np.concatenate(truths), np.concatenate(predictions)),
    )
    assert found["miou"] == pytest.approx(metrics.jaccard_score(*pair, average="macro"))
    assert found["pacc"] == pytest.approx(metrics.accuracy_score(*pair))
    assert found["map"] == pytest.approx(np.mean(precisions), abs=1e-6)
    ious = [iou for iou in found["per_class_iou"].values() if iou is not None]
    assert ious == pytest.approx(metrics.jaccard_score(*pair, average=None))


def test_bootstrap_matches_the_normal_interval():
    gains = np.random.default_rng(1).normal(0.05, 0.1, 400)
    before, after = (
        Totals([{"counts": [], "ap": 0.5 + shift * gain} for gain in gains], 1) for shift in (0, 1)
    )
    margin = 1.96 * gains.std() / 20
    gain = bootstrap_gain(after, before)["map"]
    assert gain["value"] == pytest.approx(gains.mean())
    assert gain["interval"] == pytest.approx(
        [gains.mean() - margin, gains.mean() + margin], abs=margin / 8
    )


def test_miou_near_boundaries():
    truth = np.repeat(np.uint8([0, 1]), 20)[None].repeat(3, 0)
    field = torch.eye(2)[(torch.arange(40) >= 22).long()]  # the boundary is found two pixels late
    summary = Totals([scorer_of(truth, (1, 40), 2, boundary=True)(field, [0, 1])], 2).summary()
    assert summary["boundary_miou"] == pytest.approx((5 / 7 + 3 / 5) / 2)
