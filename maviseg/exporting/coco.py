"""COCO's JSON, with each annotation as run lengths, so that it equals its pixels."""

import json
from typing import IO, Any

import numpy as np

from maviseg.common import extras
from maviseg.exporting.source import Source


def write(source: Source, file: IO[bytes], seal: str) -> None:
    """The annotations go first, as they are made, so that none has to be held."""
    extras.require("export", "pycocotools")
    from pycocotools import mask as rle

    images: list[dict[str, Any]] = []
    file.write(b'{"annotations": [')
    for entry, labels in source:
        height, width = labels.shape
        images.append(
            {"id": len(images) + 1, "file_name": str(entry.name), "width": width, "height": height}
        )
        canvas = np.zeros(labels.shape, np.uint8, order="F")
        for piece in source.pieces(labels):
            canvas[piece.box] = piece.inside
            counts = rle.encode(canvas)["counts"].decode("ascii")
            canvas[piece.box] = 0
            annotation = {
                "id": source.annotations,  # ids count from 1: some readers take 0 for none
                "image_id": len(images),
                "category_id": piece.label + 1,
                "segmentation": {"size": [height, width], "counts": counts},
                "area": int(piece.inside.sum()),
                "bbox": [piece.left, piece.top, *piece.inside.shape[::-1]],
                "iscrowd": 0,
            }
            file.write(f"{',' * (source.annotations > 1)}\n{json.dumps(annotation)}".encode())
    categories = [
        {"id": number, "name": name, "supercategory": ""}
        for number, name in enumerate(source.classes, 1)
    ]
    # ASCII with escapes, since readers open it in their own locale's encoding.
    rest = f'"images": {json.dumps(images)},\n"categories": {json.dumps(categories)}'
    info = f'"info": {{"description": "Masks exported by maviseg", {seal}}}'
    file.write(f'\n],\n{rest},\n"licenses": [],\n{info}}}\n'.encode())
