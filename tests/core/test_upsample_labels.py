import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import maviseg
from tests import reference
from tests.support import run_python


def assert_matches_reference(scores, pixels, edges, backend):
    device = "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"
    found = maviseg.upsample_labels(scores.to(device), pixels, edges, backend=backend).cpu()
    expected = reference.pixel_scores(scores, pixels, edges)
    assert found.dtype == torch.int32 and found.shape == pixels.shape[:2]
    assert (expected.amax(0) - expected.gather(0, found.long()[None])[0]).max() < 1e-4


def blotches(height, width):
    smooth = torch.nn.functional.interpolate(torch.rand(1, 3, 3, 4), (height, width))[0]
    return (200 * smooth + 30 * torch.rand(3, height, width)).byte().permute(1, 2, 0)


CASES = {
    "shape": st.tuples(st.integers(1, 12), st.integers(1, 9), st.integers(1, 9)),
    "size": st.tuples(st.integers(1, 70), st.integers(1, 150)),
    "packed": st.booleans(),
    "seed": st.integers(0, 99),
}


def check(shape, size, packed, seed, edges, backend):
    torch.manual_seed(seed)
    pixels = blotches(*size)
    assert_matches_reference(
        torch.randn(shape), pixels.contiguous() if packed else pixels, edges, backend
    )


@pytest.mark.parametrize("edges", [False, True])
@given(**CASES)
def test_against_the_reference(backend, edges, shape, size, packed, seed):
    check(shape, size, packed, seed, edges, backend)


@pytest.mark.parametrize("edges", [False, True])
def test_a_real_photograph_with_many_classes(edges, backend, photo):
    assert_matches_reference(
        torch.randn(150, 16, 21), torch.tensor(np.array(photo.resize((333, 250)))), edges, backend
    )


def test_the_mask_moves_to_the_photographs_edge(backend):
    y, x = np.ogrid[:240, :320]
    disc = (y - 113) ** 2 + (x - 171) ** 2 < 70**2
    pixels = np.where(disc[..., None], [200, 40, 30], [20, 90, 160]).astype(np.uint8)
    shares = torch.nn.functional.avg_pool2d(torch.tensor(np.roll(disc, 6, 1))[None].float(), 20)
    scores = torch.cat([1 - shares, shares]).numpy()
    blurred, sharp = (
        maviseg.upsample_labels(scores, pixels, e, backend=backend) for e in (False, True)
    )
    assert (blurred != disc).sum() > 1000 and (sharp != disc).sum() < 80


@pytest.mark.parametrize("edges", [False, True])
def test_scale_masks_threads_and_forms_of_image_change_nothing(edges, photo, tmp_path, set_threads):
    scores, pixels = torch.randn(4, 6, 8), np.array(photo)
    expected = maviseg.upsample_labels(scores, photo, edges)
    exif = Image.Exif()
    exif[0x0112] = 3
    photo.rotate(180).save(tmp_path / "a.png", exif=exif)
    set_threads(5)
    for image in (
        pixels,
        pixels[::-1].copy()[::-1],
        torch.tensor(pixels).permute(2, 0, 1).contiguous(),
        tmp_path / "a.png",
    ):
        assert torch.equal(maviseg.upsample_labels(scores, image, edges), expected)
    masks = torch.tensor([-1e9, -torch.inf])[:, None, None].expand(2, 6, 8)
    for changed in (scores * 2.0**70, scores.double() * 2.0**-500, torch.cat([scores, masks])):
        assert torch.equal(maviseg.upsample_labels(changed, photo, edges), expected)


@pytest.mark.parametrize(
    ("scores", "image", "message"),
    [
        (torch.ones(6, 2), torch.ones(4, 4, 3).byte(), "K×h×w"),
        (torch.full((2, 2, 2), torch.nan), torch.ones(4, 4, 3).byte(), "NaN"),
        (torch.ones(2, 2, 2), torch.ones(4, 4, 3), "uint8"),
        (torch.ones(2, 2, 2), [[0, 0], [0, 0]], "not a list"),
        (torch.ones(2, 2, 2), torch.ones(1, 1, 3).byte().expand(2**15, 2**15, 3), "the limit"),
    ],
)
def test_mistakes(scores, image, message):
    with pytest.raises(ValueError, match=message):
        maviseg.upsample_labels(scores, image)


def test_torch_compile_traces_maps_and_labels():
    def pipeline(scores, features, pixels):
        return maviseg.upsample_labels(maviseg.refine_maps(scores, features), pixels)

    inputs = torch.randn(3, 20, 20), torch.randn(9, 6, 7), blotches(40, 50)
    assert torch.equal(
        torch.compile(pipeline, fullgraph=True, backend="aot_eager")(*inputs), pipeline(*inputs)
    )


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_at_48_megapixels_with_150_classes():
    extra = run_python(
        "import torch, maviseg; from PIL import Image; from bench.memory import peak_extra_bytes;"
        "scores, image = torch.randn(150, 64, 64), Image.new('RGB', (8000, 6000));"
        "print(peak_extra_bytes(lambda: maviseg.upsample_labels(scores, image)))"
    )
    assert 48e6 * 4 < int(extra) < 1e9
