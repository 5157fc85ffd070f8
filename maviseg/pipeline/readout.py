"""How refined scores become each pixel's label, for users, evaluations and benchmarks alike."""

from torch import Tensor

from maviseg.core.upsampling import label_pixels, token_of_each_pixel
from maviseg.io.images import Photograph
from maviseg.pipeline.scores import Scores
from maviseg.pipeline.segmentation import Segmentation


def read_out(
    scores: Scores, refined: Tensor, photograph: Photograph, how: str, backend: str = "auto"
) -> Segmentation:
    """`how` is "edges", "bilinear", or as in the paper "nearest". Each click keeps its pixel."""
    by_class, image, clicks = scores.by_class(refined), photograph.image, scores.clicks
    if how == "nearest":
        found = by_class.flatten(0, 1).argmax(1).cpu()[token_of_each_pixel(scores.grid, image.size)]
    else:
        guide = photograph.pixels if how == "edges" else None
        found = label_pixels(by_class.permute(2, 0, 1), image.size, guide, backend)
    labels = found.cpu().numpy()
    if clicks:
        clicks.paint(labels)
    clicked = clicks.pixels(labels.shape) if clicks else ()
    return Segmentation(
        scores.classes, labels, by_class.cpu().numpy(), image, clicked, photograph.rgba
    )
