"""Takes the app's screenshot. It needs Chromium, and the default models in the hub's cache.

python -m docs.scripts.make_screenshot
"""

import io
import tempfile
from pathlib import Path

from huggingface_hub.constants import HF_HUB_CACHE
from PIL import Image
from skimage import data

from maviseg.cli.demo import ASSETS
from tests.app import driving

WORDS = "person, helmet, flag, rocket, cat, cup, spoon, coin"


def main() -> None:
    with tempfile.TemporaryDirectory() as temporary:
        (photos := Path(temporary, "photos")).mkdir()
        Image.open(ASSETS / "demo.jpg").save(photos / "astronaut.jpg", quality=95)
        for name in "cat", "coffee", "coins", "rocket":
            Image.fromarray(getattr(data, name)()).save(photos / f"{name}.jpg", quality=95)
        arguments = photos, "--masks", Path(temporary, "masks"), "--concepts", WORDS
        hub = {"HF_HUB_CACHE": HF_HUB_CACHE}
        with (
            driving.running_app(Path(temporary), *arguments, hub=hub) as address,
            driving.chromium() as context,
        ):
            visitor = driving.Visitor(context, address)
            visitor.sees("1 mask to make", "#upkeep")
            visitor.page.locator("#upkeep").wait_for(state="hidden")
            visitor.turn_to("cat")
            visitor.keys("Enter")
            visitor.turn_to("astronaut")
            visitor.keys("v")
            visitor.click(0.75, 0.85)
            visitor.sees("1 example", "#upkeep")
            screenshot = Image.open(io.BytesIO(visitor.page.screenshot())).convert("RGB")
    screenshot.save(Path(__file__).parents[1] / "images/app.jpg", quality=88, subsampling=0)


if __name__ == "__main__":
    main()
