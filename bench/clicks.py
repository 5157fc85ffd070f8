"""Accuracy by clicks on the VOC sample, with real weights: python -m bench.clicks [ROW ...]

Each click goes to the centre of the largest error, as in `maviseg evaluate --experiment
interactive`. The constants were chosen on the `val` list, and the docs' table is from `extra`.
"""

import argparse
import functools
import time
import warnings

import numpy as np
import torch
from PIL import Image
from torch.nn import functional

import maviseg
from bench.tables import markdown
from bench.voc_sample import VOC, labelled
from maviseg.common.defaults import FEATURES_MODEL
from maviseg.evaluation import clicks as interactive
from maviseg.evaluation.benchmarks import SPACED_NAMES

SAM, SAM_SIDE = "facebook/sam-vit-base", 1024
COUNTS = 1, 2, 3, 5, 10, 20


def by_clicks(segmenter, image, name, rest="background"):
    ready = segmenter.prepare(image)

    def segment(clicks):
        if not clicks:
            return np.zeros(image.size[::-1], bool)
        outside, inside = interactive.by_class(clicks, name).values()
        return ready(clicks={rest: outside, name: inside} if outside else {name: inside}).labels > 0

    return segment


def after_the_name(segmenter, image, name):
    (ready := segmenter.prepare(image))([name])
    return lambda clicks: ready([name], clicks=interactive.by_class(clicks, name)).labels > 0


@torch.no_grad()
def by_sam(model, image, _):
    """As its authors advise: the best of three masks at first, and then the last one fed back."""
    width, height = (round(SAM_SIDE * side / max(image.size)) for side in image.size)
    pixels = torch.from_numpy(np.array(image.resize((width, height), Image.BILINEAR))) / 255
    pixels = (pixels - torch.tensor([0.485, 0.456, 0.406])) / torch.tensor([0.229, 0.224, 0.225])
    pixels = functional.pad(pixels.permute(2, 0, 1), (0, SAM_SIDE - width, 0, SAM_SIDE - height))
    embeddings, last = model.get_image_embeddings(pixels[None]), None

    @torch.no_grad()
    def segment(clicks):
        nonlocal last
        if not clicks:
            return np.zeros(image.size[::-1], bool)
        points = torch.tensor([click[:2] for click in clicks]) * width / image.width
        output = model(
            image_embeddings=embeddings,
            input_points=points[None, None],
            input_labels=torch.tensor([[[int(click.inside) for click in clicks]]]),
            input_masks=last,
            multimask_output=len(clicks) == 1,
        )
        last = output.pred_masks[:, 0, output.iou_scores.argmax()][None]
        logits = functional.interpolate(last, SAM_SIDE, mode="bilinear")[..., :height, :width]
        return functional.interpolate(logits, image.size[::-1], mode="bilinear")[0, 0].numpy() > 0

    return segment


def _dino():
    return maviseg.Segmenter(FEATURES_MODEL, edges=True)


def _sam():
    from transformers import SamModel

    return SamModel.from_pretrained(SAM)


ROWS = {
    "clicks": (_dino, by_clicks),
    "no-background": (_dino, functools.partial(by_clicks, rest="elsewhere")),
    "name": (maviseg.Segmenter, after_the_name),
    "sam": (_sam, by_sam),
}


def curves(row, listing, photographs=None, count=interactive.CLICKS):
    """Yields each photograph's, with the seconds that it took to prepare."""
    load, prepare = ROWS[row]
    model = load()
    for _, image, truth in labelled(listing, photographs):
        if (label := interactive.largest_class(truth, True)) is not None:
            start, name = time.perf_counter(), VOC.classes[label]
            segment = prepare(model, image, SPACED_NAMES.get(name, name))
            seconds = time.perf_counter() - start
            yield interactive.curve_of(segment, truth, label, count), seconds


def table_row(row, listing, photographs):
    found, seconds = zip(*curves(row, listing, photographs), strict=True)
    after = interactive.rows_of(found)
    return {
        "by": row,
        **{str(count): f"{100 * after[count]['iou']:.1f}" for count in (0, *COUNTS)},
        "setbacks in 10": f"{after[10]['setbacks']:.0%}",
        "to prepare": f"{np.median(seconds):.1f} s",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help=f"Of {', '.join(ROWS)}; by default all.")
    parser.add_argument("--list", default="extra", help="A list in ImageSets/Segmentation.")
    parser.add_argument("--count", type=int, help="Only the first so many photographs.")
    given = parser.parse_args()
    warnings.filterwarnings("ignore", "clicks of different classes")
    rows = [table_row(row, given.list, given.count) for row in given.rows or ROWS]
    print(*markdown(rows), sep="\n")
