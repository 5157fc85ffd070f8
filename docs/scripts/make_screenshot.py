"""Takes the app's screenshot. It needs Chromium, and the default models in the hub's cache.

python -m docs.scripts.make_screenshot
"""

import io
import tempfile
from pathlib import Path

from huggingface_hub.constants import HF_HUB_CACHE
from PIL import Image

from docs.scripts.make_demo import WORDS
from tests.app import driving


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as temporary,
        driving.running_app(Path(temporary), hub={"HF_HUB_CACHE": HF_HUB_CACHE}) as address,
        driving.chromium() as context,
    ):
        visitor = driving.Visitor(context, address)
        visitor.type("Words", ", ".join([*WORDS, "zebra"]))
        visitor.sees("Not found: zebra")
        visitor.page.wait_for_timeout(1000)  # until the progress indicator has faded
        screenshot = Image.open(io.BytesIO(visitor.page.screenshot())).convert("RGB")
    screenshot.save(Path(__file__).parents[1] / "images/app.jpg", quality=88, subsampling=0)


if __name__ == "__main__":
    main()
