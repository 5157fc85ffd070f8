"""COCO's JSON. Polygons and run lengths both equal the pixels, as pycocotools fills them."""

import json
from typing import IO, Any

from maviseg.core.objects import Object
from maviseg.exporting.numbering import category_ids
from maviseg.exporting.outlines import exact_outlines
from maviseg.exporting.source import Source
from maviseg.masks import run_lengths
from maviseg.masks.searched import unsearched


def _annotation(thing: Object, shape: tuple[int, int], as_runs: bool) -> dict[str, Any]:
    segmentation: Any
    if as_runs or thing.crowd:  # readers expect a crowd to be run lengths
        segmentation = run_lengths.encoded(thing, shape)
    else:
        segmentation = [outline.ravel().tolist() for outline in exact_outlines(thing)]
    return {
        "segmentation": segmentation,
        "area": thing.area,
        "bbox": [thing.left, thing.top, *thing.inside.shape[::-1]],
        "iscrowd": int(thing.crowd),
        **({} if thing.score is None else {"score": thing.score}),
    }


def write(source: Source, file: IO[bytes], seal: str, as_runs: bool = False) -> None:
    """The annotations go first, as they are made, so that none has to be held."""
    masks = [entry.mask for entry in source.entries]
    ids = dict(
        zip(source.classes, category_ids(source.classes, masks, source.class_list), strict=True)
    )
    images, count = list[dict[str, Any]](), 0
    file.write(b'{"annotations": [')
    for entry, objects in source.objects():
        height, width = objects.shape
        image = {
            "id": len(images) + 1,
            "file_name": str(entry.name),
            "width": width,
            "height": height,
        }
        if unknown := unsearched(entry.mask, source.classes):
            image["not_exhaustive_category_ids"] = [ids[name] for name in unknown]  # as in LVIS
        images.append(image)
        for thing in objects.found:
            count += 1  # ids count from 1: some readers take 0 for none
            numbers = {"id": count, "image_id": len(images), "category_id": ids[thing.name]}
            text = json.dumps(
                numbers | _annotation(thing, objects.shape, as_runs), separators=(",", ":")
            )
            file.write(f"{',' * (count > 1)}\n{text}".encode())
    categories = [{"id": number, "name": name, "supercategory": ""} for name, number in ids.items()]
    # ASCII with escapes, since readers open it in their own locale's encoding.
    rest = f'"images": {json.dumps(images)},\n"categories": {json.dumps(categories)}'
    info = f'"info": {{"description": "Masks exported by maviseg", {seal}}}'
    file.write(f'\n],\n{rest},\n"licenses": [],\n{info}}}\n'.encode())
