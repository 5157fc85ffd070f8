"""Clicks drawn from the ground truth, in place of a user's."""

import zlib

import numpy as np

from maviseg.evaluation.benchmarks import VOID


def draw_clicks(truth: np.ndarray, count: int, seed: int, name: str) -> dict[int, list[list[int]]]:
    """(x, y) pixels of each label present, uniformly. They depend on nothing but the arguments."""
    generator = np.random.default_rng([seed, zlib.crc32(name.encode("utf-8", "replace"))])
    return {
        label: generator.choice(np.argwhere(truth == label)[:, ::-1], count).tolist()
        for label in np.unique(truth[truth != VOID]).tolist()
    }
