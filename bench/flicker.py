"""How much masks flicker from one frame to the next: python -m bench.flicker

Each clip pans over a VOC photograph at two pixels a frame, with a camera's noise, and is stored as
MPEG-4. Nothing in it changes, so any point of the scene whose label does is flicker.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

import maviseg
from bench import words
from bench.tables import markdown
from examples.video_to_masks import frames_of

FRAMES, STEP, NOISE = 8, 2, 2  # the last is in levels of 255


def write_clip(photograph, path):
    pixels, random = np.array(Image.open(photograph).convert("RGB")), np.random.default_rng(0)
    height, width = pixels.shape[0] // 2 * 2, (pixels.shape[1] - FRAMES * STEP) // 2 * 2
    video = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*"mp4v"), 25, (width, height))
    for left in range(0, FRAMES * STEP, STEP):
        frame = pixels[:height, left : left + width, ::-1]
        video.write((frame + random.normal(0, NOISE, frame.shape)).clip(0, 255).astype(np.uint8))
    video.release()


def flicker(masks):
    """The changed share of all pixels, and of those that either frame gives to a thing."""
    pairs = [(a[:, STEP:], b[:, :-STEP]) for a, b in itertools.pairwise(masks)]
    changed = sum((a != b).sum() for a, b in pairs)
    things = sum(((a > 0) | (b > 0)).sum() for a, b in pairs)
    return changed / sum(a.size for a, _ in pairs), changed / max(things, 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=6, help="Clips, from the `extra` list.")
    segmenter, shares = maviseg.Segmenter(), []
    with tempfile.TemporaryDirectory() as folder:
        for photograph in list(words.voc("extra"))[: parser.parse_args().count]:
            write_clip(photograph, clip := Path(folder, "clip.mp4"))
            results = segmenter.stream(frames_of(clip), words.VOC_WORDS)
            shares.append(flicker([result.labels for result in results]))
    rows = [
        {"clip": name, "of all pixels": f"{every:.1%}", "of the things' pixels": f"{things:.1%}"}
        for name, (every, things) in (
            ("median", np.median(shares, 0)),
            ("worst", np.max(shares, 0)),
        )
    ]
    print(*markdown(rows), sep="\n")
