"""COCO's mask AP, through pycocotools, from what is kept of each image."""

import contextlib
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from maviseg.core.objects import Object
from maviseg.masks.run_lengths import encoded, pycocotools

_FIGURES = {"ap": 0, "ap50": 1, "ap75": 2, "small": 3, "medium": 4, "large": 5}


def entries(objects: Iterable[tuple[int, Object]], shape: tuple[int, int]) -> list[dict[str, Any]]:
    """From each object and its label."""
    return [
        {
            "category_id": label,
            "segmentation": encoded(each, shape),
            "iscrowd": int(each.crowd),
            "score": each.score,
        }
        for label, each in objects
    ]


def _book(images: Sequence[Sequence[Mapping[str, Any]]], labels: Iterable[int]) -> Any:
    from pycocotools.coco import COCO

    listed = [(number, entry) for number, own in enumerate(images) for entry in own]
    book = COCO()
    book.dataset = {
        "images": [{"id": number} for number in range(len(images))],
        "categories": [{"id": label} for label in labels],
        "annotations": [
            {**entry, "id": n, "image_id": image, "area": pycocotools().area(entry["segmentation"])}
            for n, (image, entry) in enumerate(listed, 1)
        ],
    }
    for image, entry in listed:
        book.dataset["images"][image] |= zip(
            ("height", "width"), entry["segmentation"]["size"], strict=True
        )
    book.createIndex()
    return book


def mask_ap(images: Sequence[Mapping[str, Any]]) -> dict[str, float | None]:
    """Each image has `entries` that are "true" and "found". A size with no object gets None."""
    from pycocotools.cocoeval import COCOeval

    labels = sorted({entry["category_id"] for image in images for entry in image["true"]})
    with contextlib.redirect_stdout(io.StringIO()):
        books = (_book([image[side] for image in images], labels) for side in ("true", "found"))
        evaluation = COCOeval(*books, "segm")
        evaluation.evaluate()
        evaluation.accumulate()
        evaluation.summarize()
    figures = {name: float(evaluation.stats[place]) for name, place in _FIGURES.items()}
    return {name: value if value >= 0 else None for name, value in figures.items()}
