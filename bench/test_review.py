"""The app on a folder: from the command to the first mask, and from a change to the screen."""

import json
import shutil
import statistics
import time

import pytest
from huggingface_hub.constants import HF_HUB_CACHE

import maviseg
from bench.test_clicks import photograph
from maviseg.cli.demo import ASSETS
from maviseg.common.defaults import FEATURES_MODEL, SAM_MODEL
from maviseg.io import provenance
from maviseg.io.ownership import Owner
from maviseg.review.picture import Picture
from maviseg.runs.mask_folder import MaskFolder
from maviseg.runs.outputs import Outputs
from tests.app import driving
from tests.trained.models import require_downloaded

pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
TITLE = "Reviewing a folder"


def folder_of(top, count, size):
    """Copies of one photograph and its masks."""
    photos, masks = top / "photos", top / "masks"
    photos.mkdir()
    photograph(size).save(first := photos / "0.jpg", quality=92)
    picture = Picture.read(first)
    result = maviseg.Capture.load(ASSETS / "demo-words.safetensors").prepare(first)(edges=True)
    MaskFolder(masks, [first], [], Owner()).write(first, Outputs.of(result, {}, picture.digests))
    labels = (masks / "0.json").read_text()
    for number in range(1, count):
        (photos / f"{number}.jpg").hardlink_to(first)
        for ending in provenance.MASK, provenance.OVERLAY:
            (masks / f"{number}{ending}").hardlink_to(masks / f"0{ending}")
        own = json.loads(labels.replace("0.jpg", f"{number}.jpg"))
        (masks / f"{number}.json").write_bytes(provenance.sealed_json(own))
    return photos, "--masks", masks


@pytest.mark.parametrize("count", [1, 1_000, 10_000])
def test_opening(count, benchmark, report, tmp_path):
    arguments = folder_of(tmp_path, count, (512, 512))

    def opened(context):
        start = time.perf_counter()
        with driving.running_app(tmp_path, *arguments) as address:
            assert driving.Visitor(context, address).shown()
            return time.perf_counter() - start

    with driving.chromium() as context:
        seconds = benchmark.pedantic(opened, [context])
    step = f"the command to the first mask, with {count:,} stored"
    report.add(TITLE, {"from": step, "time": f"{seconds:.1f} s"})


@pytest.mark.parametrize(
    "size", [(512, 512), (3464, 3464)], ids=["512 pixels a side", "12 megapixels"]
)
def test_a_click_on_an_object(size, benchmark, report, request, tmp_path):
    require_downloaded(FEATURES_MODEL, SAM_MODEL)
    arguments = *folder_of(tmp_path, 1, size), "--model", FEATURES_MODEL
    hub = {"HF_HUB_CACHE": HF_HUB_CACHE}
    with (
        driving.running_app(tmp_path, *arguments, hub=hub) as address,
        driving.chromium() as context,
    ):
        visitor = driving.Visitor(context, address)
        visitor.page.locator("#messages:not(:has-text('loading'))").wait_for(state="attached")
        visitor.click(0.4, 0.6)
        visitor.keys("a")
        places = [(0.1 * across, 0.1 * down) for across in (1, 7, 8, 9) for down in (2, 5, 8)]
        times = benchmark.pedantic(lambda: [visitor.click(*place) for place in places])
        assert visitor.dots.count() == len(places)
    step = f"a click to its saved mask on the screen, at {request.node.callspec.id}"
    report.add(TITLE, {"from": step, "time": f"{statistics.median(times):.0f} ms"})
