"""A folder of masks as `segment` writes it, with labels of the test's choosing."""

from pathlib import Path

import numpy as np
from PIL import Image

import maviseg
from maviseg.io import files, images
from maviseg.io.digests import Digests, digest_of_pixels
from maviseg.io.ownership import Owner
from maviseg.runs.mask_folder import MaskFolder
from maviseg.runs.outputs import Outputs

NAMES = "background", "no", "=1+1", "猫"
LABELS = np.zeros((40, 60), np.int32)
LABELS[2:30, 3:33], LABELS[8:20, 9:21], LABELS[11:16, 12:17] = 1, 0, 1  # an island in a hole
LABELS[22:27, 24:30], LABELS[25:, 40:], LABELS[1, 50], LABELS[5:15, 45] = 2, 3, 2, 3
PIECES = 6


def write_masks(masks, top="photos", out="masks"):
    """From {photograph's name: (labels, classes)}."""
    paths = [Path(top, name) for name in masks]
    folder = MaskFolder(Path(out), paths, [], Owner(), [Path(top)])
    for path, (labels, names) in zip(paths, masks.values(), strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", labels.shape[::-1], "teal").save(path)
        result = maviseg.Segmentation(names, labels, np.zeros((1, 1, len(names))))
        digests = Digests(files.digest_of(path), digest_of_pixels(images.read_image(path)))
        folder.write(path, Outputs.of(result, digests=digests))


def write_mixed_folder():
    """Returns each photograph's labels, numbered as in NAMES."""
    other = ("猫", "Background", "NO")
    masks = {"a.jpg": (LABELS, NAMES), "day 2/a.PNG": (np.array([1, 2, 1, 0])[LABELS].T, other)}
    write_masks(masks | {"é.1.jpg": (0 * LABELS, NAMES)})
    return {
        "a.jpg": LABELS,
        "day 2/a.PNG": np.where(LABELS == 2, 0, LABELS).T,
        "é.1.jpg": 0 * LABELS,
    }
