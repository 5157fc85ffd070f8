"""Many photographs or frames, with reading and writing beside the models."""

import numpy as np
import pytest
from PIL import Image

import maviseg
from bench import flicker
from examples import video_to_masks
from maviseg.io import images

WORDS = ["dog", "sofa", "cat"]


@pytest.fixture
def segmenter(tiny):
    return maviseg.Segmenter(tiny("clip"), resolution=(64, 48))


@pytest.fixture
def paths(photo, photos):
    for name, turn in zip("bc", (90, 180), strict=True):
        photo.rotate(turn).save(photos / f"{name}.png")
    return sorted(photos.glob("*.png"))


def test_each_result_is_that_of_a_call(segmenter, paths, photo):
    mixed = [*paths[:2], np.array(photo)[::-1], paths[2], photo.rotate(30)]
    for found, given in zip(segmenter.stream(mixed, WORDS, edges=True), mixed, strict=True):
        expected = segmenter(given, WORDS, edges=True)
        assert (found.scores == expected.scores).all() and (found.labels == expected.labels).all()


def test_frames_are_taken_only_as_results_are(segmenter, photo):
    buffer, taken = np.array(photo), []

    def camera():
        while True:
            buffer[0, 0] = len(taken)
            taken.append(1)
            yield buffer

    stream = segmenter.stream(camera(), WORDS)
    results = [next(stream), next(stream)]
    assert len(taken) == 2 and [each.image.getpixel((0, 0))[0] for each in results] == [0, 1]


def test_a_bad_file_raises_in_its_turn(segmenter, paths):
    paths[1].write_text("no picture")
    stream = segmenter.stream(paths, WORDS)
    assert next(stream).labels.shape == (67, 90)
    with pytest.raises(images.UnreadableImageError, match=r"b\.png"):
        next(stream)


def test_one_for_many_and_many_for_one(segmenter, paths):
    with pytest.raises(ValueError, match="must be several"):
        segmenter.stream(str(paths[0]), WORDS)
    with pytest.raises(ValueError, match=r"use Segmenter\.stream"):
        segmenter(paths, WORDS)


def test_the_example_from_a_video_file(tiny, photo, tmp_path):
    photo.save(tmp_path / "photo.png")
    flicker.write_clip(tmp_path / "photo.png", clip := tmp_path / "clip.mp4")
    video_to_masks.main(clip, "dog, sofa, cat", tmp_path / "out", str(tiny("clip")))
    frames = list(video_to_masks.frames_of(clip))
    assert len(frames) == flicker.FRAMES
    assert np.abs(frames[0] - np.array(photo)[:66, :74].astype(int)).mean() < 10
    expected = maviseg.Segmenter(tiny("clip"))(frames[5], WORDS).labels
    assert (np.array(Image.open(tmp_path / "out/000005.png")) == expected).all()
    with pytest.raises(FileExistsError):
        video_to_masks.main(clip, "dog, sofa", tmp_path / "out", str(tiny("clip")))
