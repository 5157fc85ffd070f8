"""What the read-out takes and refuses, and how much memory it asks for."""

import sys

import numpy as np
import pytest
import torch
from PIL import Image

import maviseg
from maviseg.core.frames import pixels_of
from tests.core.readouts import blotches, each_mode
from tests.support import run_python

SCORES, PIXELS = torch.randn(2, 2, 2), torch.ones(4, 4, 3).byte()
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="measures memory as Linux does")


def forms_of(pixels):
    first = np.moveaxis(pixels, -1, -3)
    backwards = pixels[..., ::-1].copy()[..., ::-1]  # as OpenCV's users make RGB
    alpha = np.full_like(pixels[..., :1], 255)
    rgba, argb = np.concatenate([pixels, alpha], -1), np.concatenate([alpha, pixels], -1)
    arrays = pixels, pixels[..., ::-1].copy(), first.copy(), rgba
    views = backwards, first, rgba[..., 2::-1], argb[..., 1:], argb[..., ::-1]
    return *arrays, *views, *map(torch.tensor, arrays)


@each_mode
def test_the_form_of_an_image_changes_nothing(mode, photo, tmp_path):
    scores, pixels = torch.randn(4, 6, 8), np.array(photo)
    expected = maviseg.upsample_labels(scores, photo, **mode)
    exif = Image.Exif()
    exif[0x0112] = 3
    photo.rotate(180).save(tmp_path / "a.png", exif=exif)
    for image in *forms_of(pixels), np.array(photo.convert("RGBA")), tmp_path / "a.png":
        assert torch.equal(maviseg.upsample_labels(scores, image, **mode), expected)


@each_mode
def test_no_bit_depends_on_the_channels_order_or_on_a_fourth(mode, photo, backend):
    scores, options = torch.randn(4, 6, 8), {"backend": backend, **mode}
    for pixels in np.array(photo), np.array(photo)[:, :64]:
        expected = maviseg.upsample_probabilities(scores, pixels, **options)
        for image in forms_of(pixels):
            assert torch.equal(maviseg.upsample_probabilities(scores, image, **options), expected)


def test_no_form_of_a_frame_is_copied(photo):
    for image in forms_of(np.array(photo)):
        assert np.shares_memory(pixels_of(image).numpy(), np.asarray(image))


def test_a_frame_that_is_partly_transparent_is_seen_as_its_file_would_be(photo):
    scores, rgba = torch.randn(4, 6, 8), np.array(photo.convert("RGBA"))
    rgba[20:, :40, 3] = 0
    expected = maviseg.upsample_labels(scores, Image.fromarray(rgba))
    assert not torch.equal(expected, maviseg.upsample_labels(scores, photo))
    for image in rgba, torch.tensor(rgba), np.asfortranarray(rgba):
        assert torch.equal(maviseg.upsample_labels(scores, image), expected)
        assert torch.equal(maviseg.upsample_labels(scores[None], image[None])[0], expected)


def test_without_edges_a_size_stands_for_the_picture(photo):
    scores = torch.randn(2, 4, 6, 8)
    for function in maviseg.upsample_labels, maviseg.upsample_probabilities:
        expected = torch.stack([function(each, photo, edges=False) for each in scores])
        assert torch.equal(function(scores, photo.size, edges=False), expected)
    with pytest.warns(UserWarning, match=r"\(width, height\).* the other way"):
        maviseg.upsample_labels(scores, np.array(photo).shape[:2], edges=False)


@each_mode
def test_a_batch_in_any_form_is_its_frames_one_by_one(mode, photo):
    scores, frames = torch.randn(3, 5, 6, 8).half(), np.array(photo)[:66].reshape(3, 22, 90, 3)
    expected = [maviseg.upsample_labels(*one, **mode) for one in zip(scores, frames, strict=True)]
    channels_last = scores.contiguous(memory_format=torch.channels_last).numpy()
    for image in forms_of(frames):
        found = maviseg.upsample_labels(channels_last, image, **mode)
        assert isinstance(found, np.ndarray) and np.array_equal(found, torch.stack(expected))


@pytest.mark.parametrize(
    ("scores", "image", "options", "message"),
    [
        (torch.ones(6, 2), PIXELS, {}, "K×h×w"),
        (SCORES[None], PIXELS, {}, "an array of B frames"),
        (SCORES, PIXELS[None], {}, "one photograph"),
        (SCORES[None], PIXELS.expand(2, 4, 4, 3), {}, "an array of B frames"),
        (SCORES, PIXELS.float(), {}, "uint8"),
        (SCORES, np.ones((4, 4, 2), np.uint8), {}, "H×W×3 or 3×H×W"),
        (SCORES, [[0, 0], [0, 0]], {}, "not a list"),
        (SCORES, (4, 4), {}, "no edges to follow"),
        (SCORES, (4, 4, 3), {"edges": False}, "width, height"),
        (SCORES, PIXELS.shape[:2], {"edges": False}, "not an array's shape"),
        (SCORES, (4.5, 4), {"edges": False}, "must be an integer"),
        (SCORES, (4, 0), {"edges": False}, "at least 1"),
        (SCORES, (2**20, 2**20), {"edges": False}, "the limit"),
        (SCORES, PIXELS, {"box": (0, 0, 640, 480)}, "as fractions"),
        (SCORES, PIXELS, {"box": (0.5, 0, 0.5, 1)}, "left < right"),
        (SCORES, PIXELS, {"box": (0, 0, 1, np.nan)}, "box must be"),
        (SCORES, PIXELS, {"box": [(0, 0, 1, 1)] * 4}, "box must be"),
        (SCORES, PIXELS, {"classes": [2]}, "classes is 2, past the limit of 1"),
        (SCORES, PIXELS, {"classes": [-1]}, "classes must be an integer of at least 0"),
        (SCORES, PIXELS, {"classes": ["dog"]}, "classes must be an integer"),
        (SCORES, PIXELS, {"classes": []}, "classes must list"),
        (SCORES, PIXELS, {"classes": 1}, r"as in \[1\]"),
        (torch.ones(2, 1, 1).expand(2, 1025, 1024), PIXELS, {}, "With logits=True"),
        (torch.ones(1, 1, 1).expand(1, 1, 2**23), PIXELS, {"logits": True}, "a side"),
        (torch.ones(150, 1, 1), PIXELS[:1, :1].expand(6000, 8000, 3), {}, "choose fewer"),
    ],
)
def test_mistakes(scores, image, options, message):
    with pytest.raises(ValueError, match=message):
        maviseg.upsample_probabilities(scores, image, **options)


@each_mode
@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize(
    "values", [[0, torch.nan], [torch.nan, 0], [0, torch.inf], [-torch.inf] * 2]
)
def test_non_finite_scores_are_refused(values, backend, mode):
    scores = torch.randn(2, 2, 3, 3)
    scores[1, :, 2, 1] = torch.tensor(values)
    with pytest.raises(ValueError, match=r"scores.*NaN"):
        maviseg.upsample_labels(scores, PIXELS.expand(2, 4, 4, 3), backend=backend, **mode)


@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize("channels_first", [False, True])
def test_torch_compile_traces_maps_labels_and_probabilities(dynamic, channels_first):
    def pipeline(scores, features, frames):
        options = {"logits": True, "box": (0, 0.1, 1, 0.9), "classes": [2, 0]}
        refined = maviseg.refine_maps(scores, features)
        return (
            maviseg.upsample_labels(refined[0], frames[0]),
            maviseg.upsample_labels(refined, frames, box=(0.0, 0.25, 1.0, 0.75)),
            maviseg.upsample_probabilities(scores, frames, **options),
            maviseg.upsample_probabilities(scores[1], frames[1]),
        )

    torch.compiler.reset()
    compiled = torch.compile(pipeline, fullgraph=True, dynamic=dynamic, backend="aot_eager")
    for height in (40, 33)[: 1 + dynamic]:
        frames = blotches(2 * height, 50).view(2, height, 50, 3)
        frames = frames.movedim(3, 1).contiguous() if channels_first else frames
        inputs = torch.randn(2, 4, 20, 21), torch.randn(2, 9, 6, 7), frames
        assert all(map(torch.equal, compiled(*inputs), pipeline(*inputs)))


@on_linux
def test_limits_are_checked_before_any_memory_is_asked_for():
    refused = run_python("""
import resource, numpy as np, torch, maviseg
from maviseg.io.images import read_image

def backwards(*shape, dtype=np.float32):  # so that torch can't take it without a copy
    return np.broadcast_to(np.zeros(shape[-1], dtype)[::-1], shape)

def wide(*shape):
    return torch.zeros(1, dtype=torch.float16).expand(shape)

small, pixels, huge = torch.zeros(4, 8, 8), np.zeros((8, 8, 3), np.uint8), 2**15
calls = [
    (maviseg.refine_maps, small, wide(4, huge, huge)),
    (maviseg.refine_maps, small, backwards(4, huge, huge)),
    (maviseg.refine_maps, wide(2**17, 8, 8), wide(4, 256, 256)),
    (maviseg.refine_maps, wide(4, huge, huge), small),
    (maviseg.refine_maps, backwards(4, huge, huge), small),
    (maviseg.upsample_labels, backwards(4, huge, huge), pixels),
    (lambda *given: maviseg.upsample_labels(*given, logits=True), backwards(4, huge, huge), pixels),
    (maviseg.upsample_labels, small, backwards(2**16, 2**16, 3, dtype=np.uint8)),
    (maviseg.upsample_labels, small, backwards(2**16, 2**16, 4, dtype=np.uint8)),
    (read_image, torch.zeros(1, dtype=torch.uint8).expand(3, 2**16, 2**16)),
]
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**29,) * 2)
for function, *arguments in calls:
    try:
        function(*arguments)
    except ValueError as error:
        print(error)
""")
    assert refused.count("the limit") == 10


@on_linux
def test_memory_of_large_photographs_and_of_logits_as_large():
    many_classes, large_logits = run_python("""
import torch, maviseg; from PIL import Image; from bench.memory import peak_extra_bytes
scores, image = torch.randn(150, 64, 64), Image.new('RGB', (8000, 6000))
print(peak_extra_bytes(lambda: maviseg.upsample_labels(scores, image)))
scores, image = torch.randn(8, 1500, 2000), torch.zeros(3, 1500, 2000, dtype=torch.uint8)
print(peak_extra_bytes(lambda: maviseg.upsample_labels(scores, image, logits=True)))
""").split()
    assert 48e6 * 4 < int(many_classes) < 1e9 and int(large_logits) < 8 * 3e6 * 4 / 2


def test_a_pil_image_is_turned_upright_and_widened_as_its_file_would_be(photo, tmp_path):
    (exif := Image.Exif())[274] = 6
    photo.save(tmp_path / "turned.png", exif=exif)
    scores, opened = torch.randn(3, 6, 5), Image.open(tmp_path / "turned.png")
    expected = maviseg.upsample_labels(scores, np.rot90(np.array(photo), -1))
    for image in (opened, opened.copy()):  # a copy is a plain Image that keeps the EXIF
        assert torch.equal(maviseg.upsample_labels(scores, image), expected)
    grey = Image.fromarray(np.array(photo)[..., 0])
    expected = maviseg.upsample_labels(scores, np.array(grey.convert("RGB")))
    assert torch.equal(maviseg.upsample_labels(scores, grey), expected)


def test_ruling_classes_out_in_one_row_changes_no_logits_far_from_it(backend):
    scores, pixels = torch.randn(6, 64, 16), torch.randint(256, (256, 64, 3), dtype=torch.uint8)
    masked = scores.clone()
    masked[1:, 0] = -torch.inf
    for options in {"logits": True}, {"edges": False}:
        before, after = (
            maviseg.upsample_labels(each, pixels, backend=backend, **options)
            for each in (scores, masked)
        )
        assert not after[:2].any() and torch.equal(before[192:], after[192:])
