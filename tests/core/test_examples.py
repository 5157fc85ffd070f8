"""Examples and their classifier, against float64 and scikit-learn."""

import functools

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch.nn import functional

from maviseg.core import classifier, examples
from maviseg.core.examples import Examples, MaskExamples
from tests.support import clustered

GRID = 6, 8


def picture(classes=3):
    unit = functional.normalize(clustered(48, 12))
    shares = functional.one_hot(torch.randint(classes, (48, 4)), classes).float().mean(1)
    return unit, shares


def test_a_token_scores_its_most_alike_example():
    unit = functional.normalize(torch.randn(48, 12))
    scores = Examples(unit[[3, 9, 20]], torch.tensor([2, 0, 2]), 4).scores(unit, GRID)
    cosines = unit.double() @ unit.double().T
    assert torch.allclose(scores[:, 0].double(), cosines[:, 9], atol=1e-6)
    assert torch.allclose(scores[:, 2].double(), cosines[:, [3, 20]].amax(1), atol=1e-6)
    assert (scores[:, [1, 3]] == -1).all()


def test_the_classifier_is_scikit_learns_with_classes_balanced():
    vectors, shares = functional.normalize(clustered(600, 20)), torch.rand(600) + 0.01
    labels = (vectors @ torch.randn(20, 4) + 0.3 * torch.randn(600, 4)).argsort(0).argmax(1)
    labels[:300] = 0
    weights, biases = classifier.fit_classifier(vectors, labels, shares)
    balanced = (shares / torch.bincount(labels, shares)[labels]).double()
    peer = LogisticRegression(C=0.5 / classifier.PENALTY, tol=1e-10, max_iter=5000)
    expected = peer.fit(vectors.double(), labels, balanced).predict_proba(vectors.double())
    assert np.ptp(expected) > 0.3
    assert np.abs((vectors @ weights + biases).softmax(1).numpy() - expected).max() < 2e-3


def test_scores_are_of_each_token_with_its_surroundings():
    unit, shares = picture()
    shares = functional.pad(shares, (1, 0))  # class 0 has no examples
    planes = unit.double().view(*GRID, -1)
    around = [
        planes[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2].mean((0, 1))
        for row, column in np.ndindex(GRID)
    ]
    vectors = torch.cat([unit, torch.stack(around).float()], dim=1)
    tokens, labels = shares.nonzero().T
    weights, biases = classifier.fit_classifier(
        vectors[tokens], labels - 1, shares[tokens, labels] ** 2
    )
    expected = functional.pad(((vectors @ weights + biases) / 0.3).softmax(1), (1, 0))
    scores = MaskExamples.of_picture(unit, GRID, shares).scores(unit, GRID)
    assert (scores - expected).abs().max() < 0.01 and (scores[:, 0] == 0).all()


def test_the_sample_is_bounded_and_the_same_in_any_order(monkeypatch):
    monkeypatch.setattr(examples, "_TOKENS_KEPT", 150)
    parts = [MaskExamples.of_picture(unit, GRID, s) for unit, s in (picture() for _ in range(5))]
    # Pictures with the same mask draw the same lots.
    mask = picture()[1]
    parts += [MaskExamples.of_picture(picture()[0], GRID, mask) for _ in range(3)]
    forwards, backwards = (functools.reduce(MaskExamples.merge, p) for p in (parts, parts[::-1]))
    assert forwards.labels.bincount().tolist() == [50] * 3
    for name in ("vectors", "labels", "shares", "lots"):
        assert torch.equal(getattr(forwards, name), getattr(backwards, name))


def test_too_many_classes_are_refused():
    with pytest.raises(ValueError, match=r"1,025 classes.*1,024"):
        MaskExamples.of_picture(torch.randn(1025, 2), (25, 41), torch.eye(1025))
