"""Our order of SAM's and the detector's work gives what transformers' own does, in float64."""

import pytest
import torch
import transformers

from maviseg.models.clip import OPENAI_STATISTICS
from maviseg.models.dino import IMAGENET_STATISTICS
from maviseg.models.loading.errors import ModelError
from maviseg.models.pixels import normalised_pixels
from maviseg.objects.detector import TEMPLATES
from maviseg.objects.models import ObjectModels, Sight
from tests.support import relative_error

PROMPTS = [
    ((0.2, 0.7, 1), (0.6, 0.1, 0)),
    ((0.1, 0.2, 2), (0.8, 0.6, 3)),
    ((0.9, 0.3, 1), (0.4, 0.4, 1)),
]


def assert_sam_is_transformers(name, photo, dtype=torch.float64):
    theirs = transformers.Sam2Model.from_pretrained(name, dtype=dtype)
    sight, points = Sight(ObjectModels(name, 1024), photo), torch.tensor(PROMPTS, dtype=dtype)
    pixels = normalised_pixels([photo], (1024, 1024), IMAGENET_STATISTICS).to(dtype)
    asked = {
        "image_embeddings": theirs.get_image_embeddings(pixels),
        "input_points": 1024 * points[None, ..., :2],
        "input_labels": points[None, ..., 2].long(),
    }
    theirs.mask_decoder.dynamic_multimask_via_stability = False
    for before in None, 5 * torch.randn(1, 256, 256):
        hint = {} if before is None else {"input_masks": before[None].to(dtype)}
        with torch.no_grad():
            parts = [theirs(**asked, **hint, multimask_output=many) for many in (False, True)]
        found = sight.outline(PROMPTS, before if before is None else before.expand(3, -1, -1))
        for ours, key in zip(found, ("pred_masks", "iou_scores"), strict=True):
            assert relative_error(ours, torch.cat([each[key][0] for each in parts], 1)) < 1e-4


def assert_detector_is_transformers(name, photo):
    theirs = transformers.OwlViTForObjectDetection.from_pretrained(name, dtype=torch.float64)
    side, sight = theirs.config.vision_config.image_size, Sight(ObjectModels(detector=name), photo)
    text = transformers.AutoTokenizer.from_pretrained(name)(
        [each.format("dog") for each in TEMPLATES], padding=True, return_tensors="pt"
    )
    with torch.no_grad():
        pixels = normalised_pixels([photo], (side, side), OPENAI_STATISTICS).double()
        expected = theirs(text.input_ids, pixels, text.attention_mask)
        vector = sight.models.detector.vector("Dog")
    mean = expected.text_embeds[0].mean(0)
    assert relative_error(vector, mean / mean.norm()) < 1e-4
    logits = sight.detections.logits(expected.text_embeds[0].float())
    assert relative_error(logits, expected.logits[0]) < 1e-4
    centres, sides = expected.pred_boxes[0].chunk(2, 1)
    corners = torch.cat([centres - sides / 2, centres + sides / 2], 1).clamp(0, 1)
    assert relative_error(sight.detections.corners, corners) < 1e-4
    assert sight.models.detector.vector("a very long phrase " * 9) is None


def test_sam(tiny, photo):
    assert_sam_is_transformers(tiny("sam"), photo)


def test_the_detector(tiny, photo):
    assert_detector_is_transformers(tiny("owlvit"), photo)


@pytest.mark.parametrize("side", [256, 512, 768])
def test_prompts_give_the_same_in_a_batch_as_alone(tiny, photo, side):
    sight = Sight(ObjectModels(tiny("sam"), side), photo)
    prompts = [((x / 40, 0.5, 1),) for x in range(40)]
    together = sight.outline(prompts).logits
    sight.kept.clear()
    assert together.shape == (40, 4, side // 4, side // 4)
    assert relative_error(together[37], sight.outline([prompts[37]]).logits[0]) < 1e-4


def test_a_model_that_cannot_be_had_or_is_no_sam_is_named(tiny):
    with pytest.raises(ModelError, match="dinov2"):
        _ = ObjectModels(tiny("dino")).sam
    with pytest.raises(ModelError, match="-absent"):
        _ = ObjectModels(detector="nobody/is-absent").detector
    with pytest.raises(ValueError, match="sam_resolution"):
        ObjectModels(side=500)
