"""What the read-out computes, on the CPU's backends."""

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from torch.nn import functional

import maviseg
from tests.core import readouts
from tests.core.readouts import CASES, assert_matches_reference, blotches, each_mode


@each_mode
@settings(max_examples=settings().max_examples // 2)
@given(**CASES)
# A cell lies on a token's very centre.
@example(shape=(5, 1, 22), size=(1, 56), box=(1 / 3, 0, 1, 1), layout="packed", seed=0)
def test_against_the_reference(backend, mode, shape, size, box, layout, seed):
    readouts.check(shape, size, box, layout, seed, backend, mode)


@each_mode
def test_many_classes_and_tall_bands(backend, mode, photo):
    pixels = torch.tensor(np.array(photo.resize((75, 150))))
    assert_matches_reference(3 * torch.randn(150, 3, 18), pixels, backend, **mode)


@pytest.mark.parametrize("grid", [(20, 530), (20, 1100)])
def test_logits_that_are_finer_than_the_cells(grid, backend):
    assert_matches_reference(3 * torch.randn(6, *grid), blotches(20, 530), backend, logits=True)


@each_mode
def test_batches(backend, mode):
    readouts.check_a_batch(backend, mode)


@each_mode
def test_classes_that_are_masked_in_part(backend, mode):
    readouts.check_masks(backend, mode)


@each_mode
def test_ties_go_to_the_lower_label_and_hide_no_winner(backend, mode):
    scores = torch.zeros(9, 2, 4)
    scores[7:, :, :2], scores[7:, :, 2:] = -5, 5
    pixels = torch.zeros(8, 40, 3, dtype=torch.uint8)
    pixels[:, 20:] = 255
    assert_matches_reference(scores, pixels, backend, **mode)
    labels = maviseg.upsample_labels(scores, pixels, backend=backend, **mode)
    assert labels.tolist() == [[0] * 20 + [7] * 20] * 8


def test_the_argmax_survives_rounding(backend):
    readouts.check_a_lead_that_softmax_rounds_away(backend)


def disc(shift=0):
    y, x = np.ogrid[:240, :320]
    return (y - 113) ** 2 + (x - 171 - shift) ** 2 < 70**2


@pytest.mark.parametrize("logits", [False, True])
def test_the_mask_moves_to_the_photographs_edge(logits, backend):
    pixels = np.where(disc()[..., None], [200, 40, 30], [20, 90, 160]).astype(np.uint8)
    shares = functional.avg_pool2d(torch.tensor(disc(6))[None].float(), 20)
    scores = 2 * torch.cat([1 - shares, shares]).numpy()
    blurred, sharp = (
        maviseg.upsample_labels(scores, pixels, edges, logits=logits, backend=backend)
        for edges in (False, True)
    )
    assert (blurred != disc()).sum() > 1000 and (sharp != disc()).sum() < 80


@given(CASES["shape"], CASES["size"], CASES["seed"])
def test_no_pixel_gives_up_a_lead_of_more_than_the_bound(backend, shape, size, seed):
    readouts.check_the_bound(shape, size, seed, backend)


def test_the_bound_is_tight(backend):
    assert readouts.check_the_bound((3, 20, 900), (20, 900), 0, backend) > readouts.BOUND - 0.1


@pytest.mark.parametrize("stride", [1, 4])
def test_a_faint_pole_that_the_model_is_sure_of_survives(stride, backend):
    pixels, pole = (120 + 6 * torch.rand(96, 512, 3)).byte(), torch.zeros(96, 512, dtype=torch.bool)
    pole[:, 200:204] = True
    pixels[pole] += 4
    logit = functional.avg_pool2d(torch.where(pole, 16.0, -8.0)[None], stride)
    scores = torch.cat([torch.zeros_like(logit), logit])
    assert torch.equal(
        maviseg.upsample_labels(scores, pixels, logits=True, backend=backend), pole.int()
    )


def test_one_plane_is_a_sigmoids_logit(backend):
    logit, pixels = 4 * torch.randn(1, 30, 40), blotches(30, 40)
    logit[0, 0, :2] = torch.tensor([torch.inf, -torch.inf])
    options = {"logits": True, "backend": backend}
    soft = maviseg.upsample_probabilities(logit, pixels, False, classes=[1], **options)
    torch.testing.assert_close(soft, logit.sigmoid())
    assert torch.equal(
        maviseg.upsample_labels(logit, pixels, False, **options), (logit[0] > 0).int()
    )
    assert_matches_reference(logit, pixels, **options)
    certain = torch.tensor([[[0.0, 1.0]]]).logit()
    assert maviseg.upsample_labels(certain, pixels, False, **options).sum() == 30 * 20
    with pytest.warns(UserWarning, match="one column.* logits=True"):
        assert not maviseg.upsample_labels(logit.clamp(-9, 9), pixels, backend=backend).any()


@each_mode
def test_classes_chooses_planes_and_changes_none(backend, mode):
    inputs, options = (torch.randn(2, 6, 4, 5), blotches(40, 21).view(2, 20, 21, 3)), mode
    every = maviseg.upsample_probabilities(*inputs, backend=backend, **options)
    for classes in [4], (5, 0, 5), np.array([1, 2]), torch.tensor([3]), range(2):
        found = maviseg.upsample_probabilities(*inputs, classes=classes, backend=backend, **options)
        assert torch.equal(found, every[:, [int(k) for k in classes]])


@each_mode
def test_letterboxing_changes_nothing_and_the_padding_is_never_read(backend, mode):
    scores, pixels = torch.randn(5, 7, 9), blotches(35, 45)
    padded = functional.pad(scores, (0, 3, 1, 1), value=torch.nan)
    box = torch.tensor([0, 1 / 9, 9 / 12, 8 / 9])
    assert torch.equal(
        maviseg.upsample_probabilities(padded, pixels, box=box, backend=backend, **mode),
        maviseg.upsample_probabilities(scores, pixels, backend=backend, **mode),
    )


def test_a_box_that_cuts_tokens_is_a_crop_of_the_upsampled_planes(backend):
    logits, box = torch.randn(3, 6, 8), (1 / 80, 3 / 60, 76 / 80, 58 / 60)
    whole = functional.interpolate(logits[None], (60, 80), mode="bilinear")[0].softmax(0)
    options = {"logits": True, "box": box, "backend": backend}
    found = maviseg.upsample_probabilities(logits, blotches(55, 75), False, **options)
    torch.testing.assert_close(found, whole[:, 3:58, 1:76])


@pytest.mark.parametrize("edges", [False, True])
def test_without_logits_neither_scale_nor_masked_classes_change_a_label(edges, backend, photo):
    scores = torch.randn(4, 6, 8)
    expected = maviseg.upsample_labels(scores, photo, edges, backend=backend)
    masks = torch.tensor([-1e9, -torch.inf])[:, None, None].expand(2, 6, 8)
    for changed in (scores * 2.0**70, scores.double() * 2.0**-500, torch.cat([scores, masks])):
        assert torch.equal(
            maviseg.upsample_labels(changed, photo, edges, backend=backend), expected
        )


@each_mode
def test_threads_change_no_bit(mode, set_threads):
    scores, frames = torch.randn(3, 40, 44, 45), blotches(450, 170).view(3, 150, 170, 3)
    set_threads(1)
    expected = maviseg.upsample_probabilities(scores, frames, classes=[0, 39], **mode)
    for threads in 2, 5:
        set_threads(threads)
        found = maviseg.upsample_probabilities(scores, frames, classes=[0, 39], **mode)
        assert torch.equal(found, expected)


@each_mode
def test_unchecked_nan_gives_labels_in_range(backend, mode):
    scores = torch.randn(6, 5, 20)
    scores[2, 1], scores[:, 3, :9], scores[1:3, 4] = torch.nan, torch.nan, torch.inf
    options = {"backend": backend, "check_finite": False} | mode
    labels = maviseg.upsample_labels(scores, blotches(20, 70), **options)
    assert 0 <= labels.min() <= labels.max() < 6
