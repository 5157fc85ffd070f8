"""Takes the app's screenshot. It needs Chromium, and the default models in the hub's cache.

python -m docs.scripts.make_screenshot
"""

import io
import tempfile
from pathlib import Path

from huggingface_hub.constants import HF_HUB_CACHE
from PIL import Image

from tests.app import driving

CLICKS = [("astronaut", *place) for place in ((0.44, 0.1), (0.44, 0.24), (0.5, 0.55))]
CLICKS += [("background", *place) for place in ((0.25, 0.31), (0.64, 0.4))]


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as temporary,
        driving.running_app(Path(temporary), hub={"HF_HUB_CACHE": HF_HUB_CACHE}) as address,
        driving.chromium() as context,
    ):
        visitor = driving.Visitor(context, address)
        visitor.page.locator("#by-name").wait_for()  # until the models have loaded
        visitor.name("astronaut, helmet, flag, rocket")
        for name, *place in CLICKS:
            visitor.choose(name)
            visitor.click(*place)
        screenshot = Image.open(io.BytesIO(visitor.page.screenshot())).convert("RGB")
    screenshot.save(Path(__file__).parents[1] / "images/app.jpg", quality=88, subsampling=0)


if __name__ == "__main__":
    main()
