"""The file that holds a mask's objects, and the certainty that scores a mask's pieces."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from maviseg.core.objects import Object, Objects, Runs
from maviseg.masks import records
from maviseg.masks.mask import blaming

FORMAT, VERSION = "maviseg.objects", 1


def entry_of(thing: Object) -> dict[str, Any]:
    runs = Runs.of(thing.inside).lengths.tolist()
    return {"name": thing.name, "score": thing.score, "box": thing.box, "runs": runs}


def objects_bytes(objects: Objects) -> bytes:
    listed = list(map(entry_of, objects))
    height, width = objects.shape
    content = {"format": FORMAT, "version": VERSION, "width": width, "height": height}
    return json.dumps(content | {"objects": listed}, separators=(",", ":")).encode() + b"\n"


def read_objects(path: Path, shape: Sequence[int]) -> Objects:
    with blaming(path):
        content = records.read_json(path)
        if content["version"] > VERSION:
            raise ValueError(f"it has format version {content['version']}; upgrade maviseg")
        if (frame := (content["height"], content["width"])) != tuple(shape):
            raise ValueError("it is for a picture of another size than its mask")
        return Objects(frame, [object_in(entry, frame) for entry in content["objects"]])


def object_in(entry: dict, frame: tuple[int, int]) -> Object:
    left, top, right, bottom = map(int, entry["box"])
    runs = Runs((bottom - top, right - left), np.array(entry["runs"], np.int64))
    placed = 0 <= left < right <= frame[1] and 0 <= top < bottom <= frame[0]
    if not placed or runs.lengths.min() < 0 or runs.lengths.sum() != np.prod(runs.shape):
        raise ValueError(f"an object's runs don't fit its box {entry['box']}")
    return Object(entry["name"], left, top, runs, float(entry["score"]), frame=frame)


def certainty_rows(certainty: np.ndarray) -> list[str]:
    return [row.tobytes().hex() for row in certainty]


def certainty_in(rows: Sequence[str]) -> np.ndarray:
    return np.stack([np.frombuffer(bytes.fromhex(row), np.uint8) for row in rows])
