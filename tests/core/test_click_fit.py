"""The fit to clicks, against the float64 reference."""

import pytest
import torch

from maviseg.core import click_fit, staged
from maviseg.core.click_fit import ClickedToken, border_tokens
from maviseg.core.staged import REFINE_DEFAULTS, StagedRefinement
from tests import reference
from tests.support import assert_contract, clustered

GRID = 12, 20


def fit_on(features, grid=GRID, **options):
    unit = torch.nn.functional.normalize(features, dim=1)
    return StagedRefinement(features[None]).click_fit(unit, grid, REFINE_DEFAULTS | options)


def listed(clicks):
    return [ClickedToken(label, token) for label, tokens in enumerate(clicks) for token in tokens]


def drawn(counts, tokens=240):
    return [part.tolist() for part in torch.randperm(tokens)[: sum(counts)].split(counts)]


@pytest.mark.parametrize(
    ("counts", "rest", "scored"),
    [
        ([0, 1], 0, 0),
        ([5, 4], 1, 0),
        ([3, 40, 17], 0, 0),
        ([2, 3, 1], None, 0),
        ([2, 0, 3], 0, 3),
        ([1, 2, 2], None, 2),
    ],
)
def test_it_is_the_reference(counts, rest, scored, backend):
    features, clicks = clustered(240, 16), drawn(counts)
    scores = 6 * torch.randn(240, scored) if scored else None
    found = fit_on(features, backend=backend)(listed(clicks), len(counts), rest, scores)
    expected = reference.fit_clicks(features, GRID, clicks, rest, border_tokens(GRID), scores)
    assert_contract(found, expected, labels=0.995)


def test_the_border_goes_all_round_whatever_the_grid():
    for rows, columns in (32, 32), (64, 64), (24, 43):
        places = [divmod(token, columns) for token in border_tokens((rows, columns))]
        assert 30 <= len(places) <= 36
        assert all(row in (0, rows - 1) or column in (0, columns - 1) for row, column in places)
        assert {(0, 0), (0, columns - 1), (rows - 1, 0), (rows - 1, columns - 1)} <= set(places)
    assert border_tokens((1, 1)) == [0]


def test_a_new_click_diffuses_only_its_run_and_changes_no_rounding(monkeypatch):
    features, clicks = clustered(240, 16), drawn([20, 35])
    (fit := fit_on(features))(listed([clicks[0], clicks[1][:-1]]), 2, 0)
    widths, diffuse = [], staged.diffuse
    monkeypatch.setattr(
        staged, "diffuse", lambda g, x, **k: widths.append(x.shape[1]) or diffuse(g, x, **k)
    )
    found = fit(listed(clicks), 2, 0)
    assert widths == [35 % click_fit._RUN]
    assert torch.equal(found, fit_on(features)(listed(clicks), 2, 0))


def test_the_order_of_the_classes_and_repeats_change_nothing():
    fit, (a, b, c) = fit_on(clustered(240, 16)), drawn([3, 4, 2])
    expected = fit(listed([a, b, c]), 3, 2)
    assert torch.allclose(fit(listed([c, b + b[:2], a]), 3, 0).flip(1), expected, atol=1e-5)


def test_a_class_with_no_clicks_wins_nowhere_and_changes_no_label():
    fit, (a, b) = fit_on(clustered(240, 16)), drawn([3, 4])
    expected = 2 * fit(listed([a, b]), 2, 0).argmax(1)
    assert torch.equal(fit(listed([a, [], b]), 3, 0).argmax(1), expected) and expected.any()


def test_a_click_where_the_scores_are_already_right_moves_nothing():
    scores = torch.randn(240, 2)
    scores[7] = torch.tensor([5.0, 0.0])
    fit = fit_on(clustered(240, 16))
    assert torch.equal(fit([ClickedToken(0, 7)], 2, 0, scores), fit([], 2, 0, scores))
    assert not torch.allclose(fit([ClickedToken(1, 7)], 2, 0, scores), fit([], 2, 0, scores))


def test_a_blank_picture_and_a_click_in_every_token_stay_finite():
    for features in torch.ones(240, 8), torch.zeros(240, 8), clustered(240, 16):
        found = fit_on(features)(listed(drawn([120, 120])), 2, 0)
        assert found.isfinite().all() and found.abs().max() < 100
