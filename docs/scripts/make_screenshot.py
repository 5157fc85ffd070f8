"""Takes the README's screenshot of the app. It needs Chromium.

python -m docs.scripts.make_screenshot
"""

import io
import tempfile
from pathlib import Path

from PIL import Image

from tests.app import driving

# In pixels of the bundled photograph. They are model-labelled.
CLICKS = {
    "person": [(225, 120), (220, 35), (60, 340), (170, 350), (255, 400), (225, 235), (330, 320)],
    "helmet": [(400, 420), (340, 440)],
    "flag": [(35, 60), (40, 200)],
    "background": [(120, 70), (335, 170), (415, 120), (450, 315), (500, 20)],
}


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as temporary,
        driving.running_app(Path(temporary)) as address,
        driving.chromium() as context,
    ):
        visitor = driving.Visitor(context, address)
        visitor.type("Classes", ", ".join(CLICKS))
        for name, points in CLICKS.items():
            visitor.choose(name)
            for x, y in points:
                visitor.click(x / 512, y / 512)
        screenshot = Image.open(io.BytesIO(visitor.page.screenshot())).convert("RGB")
    screenshot.save(Path(__file__).parents[1] / "images/app.jpg", quality=88, subsampling=0)


if __name__ == "__main__":
    main()
