"""From a video file to a mask for each frame. OpenCV, from the `export` extra, decodes it.

python examples/video_to_masks.py street.mp4 "person, car" masks
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

import maviseg


def frames_of(path: str | Path) -> Iterator[np.ndarray]:
    video = cv2.VideoCapture(str(path))
    if not video.isOpened():
        raise OSError(f"cannot read {path} as a video")
    try:
        while (frame := video.read()[1]) is not None:
            yield cv2.cvtColor(frame, cv2.COLOR_BGR2RGB)
    finally:
        video.release()


def main(video: str | Path, words: str, out: str | Path, model: str | None = None) -> None:
    Path(out).mkdir(parents=True, exist_ok=True)
    results = maviseg.Segmenter(model).stream(frames_of(video), words.split(","))
    for number, result in enumerate(results):
        with Path(out, f"{number:06}.png").open("xb") as file:  # never over an earlier file
            result.mask().save(file, "PNG")


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
