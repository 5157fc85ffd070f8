"""What people use to sharpen masks. Both start from the logits' softmax, upsampled bilinearly."""

import numpy as np
import torch
from torch.nn import functional


def upsampled(planes, pixels):
    return functional.interpolate(planes[None], pixels.shape[:2], mode="bilinear")[0]


def _probabilities(scores, pixels):
    return upsampled(scores.softmax(0), pixels)


def among_winners(read_out, scores, pixels):
    """`read_out` with only the classes that win some token, which is all that ours works on."""
    winners = scores.max(0).indices.unique()
    return winners[read_out(scores[winners], pixels)]


def dense_crf(scores, pixels):
    """Krähenbühl and Koltun's, with DeepLab's settings for VOC."""
    from pydensecrf import densecrf

    unary = -_probabilities(scores, pixels).clamp(min=1e-8).log().flatten(1).numpy()
    field = densecrf.DenseCRF2D(pixels.shape[1], pixels.shape[0], len(scores))
    field.setUnaryEnergy(np.ascontiguousarray(unary))
    field.addPairwiseGaussian(sxy=1, compat=3)
    field.addPairwiseBilateral(sxy=67, srgb=3, rgbim=pixels.numpy(), compat=4)
    return torch.from_numpy(np.array(field.inference(5))).argmax(0).view(pixels.shape[:2])


def pamr(scores, pixels, steps=10, dilations=(1, 2, 4, 8, 12, 24)):
    """Araslanov and Roth's pixel-adaptive mask refinement."""
    (height, width), reach = pixels.shape[:2], max(dilations)
    offsets = [(d * y, d * x) for d in dilations for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]

    def shifted(planes):
        padded = functional.pad(planes[None], [reach] * 4, mode="replicate")[0]
        return [padded[:, reach + y :, reach + x :][:, :height, :width] for y, x in offsets]

    colours = pixels.permute(2, 0, 1).float().contiguous()
    around = torch.stack(shifted(colours))
    deviation = (around.square().mean(0) - around.mean(0).square()).clamp(min=0).sqrt()
    weights = (around.sub_(colours).abs_() / (-1e-8 - 0.1 * deviation)).mean(1).softmax(0)
    current = _probabilities(scores, pixels)
    for _ in range(steps):
        total = torch.zeros_like(current)
        for weight, neighbor in zip(weights, shifted(current), strict=True):
            total.addcmul_(neighbor, weight)
        current = total
    return current.max(0).indices
