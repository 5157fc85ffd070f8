"""Reading native annotations as arrays of native ids."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from maviseg.common import extras


def read_png(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        if len(image.getbands()) != 1:
            raise ValueError(f"{path} is a colour picture ({image.mode}), not a map of class ids")
        return np.array(image)


def read_mat(path: Path) -> np.ndarray:
    extras.require("eval", "scipy")
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    try:
        return loadmat(path)["LabelMap"]
    except MatReadError as error:
        raise ValueError(f"{path}: {error}") from error


def read_json(path: Path, *keys: str) -> list[Any]:
    try:
        content = json.loads(path.read_bytes())
        return [content[key] for key in keys]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is not an annotation file with {' and '.join(keys)}: {error}"
        ) from error
