"""Draws the picture in docs/guides/examples.md, by that guide's own commands.

python -m docs.scripts.make_examples_picture

The photographs are six parts of scikit-image's picture of Greek coins, from the Brooklyn Museum.
The three masks are model-labelled: they come from the clicks below.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import skimage.data
from PIL import Image, ImageDraw

from maviseg.cli import main as cli
from maviseg.io import drawing

SIZE = 320, 380
# For each example, points on its four coins, and then on the table.
CLICKS = {
    0: ([(110, 135), (250, 140), (110, 310), (255, 312)], [(30, 30), (180, 225), (290, 40)]),
    2: ([(50, 130), (195, 110), (43, 300), (200, 310)], [(290, 30), (120, 220), (290, 230)]),
    4: ([(65, 115), (210, 105), (110, 270), (290, 280)], [(140, 30), (200, 200), (30, 350)]),
}


def run(*arguments: object) -> None:
    cli.app(list(map(str, arguments)), standalone_mode=False)


def with_polygons(number: int) -> Image.Image:
    picture = Image.open(f"dataset/images/{number}.png").convert("RGB")
    for line in Path(f"dataset/labels/{number}.txt").read_text().splitlines():
        corners = np.array(line.split()[1:], float).reshape(-1, 2) * SIZE
        ImageDraw.Draw(picture).line([*map(tuple, corners), tuple(corners[0])], "yellow", 3)
    return picture


def main() -> None:
    coins = Image.fromarray(skimage.data.coins()).resize((3 * SIZE[0], 2 * SIZE[1]))
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for number in range(6):
            left, top = number % 3 * SIZE[0], number // 3 * SIZE[1]
            path = Path("examples" if number in CLICKS else "rest", f"{number}.png")
            path.parent.mkdir(exist_ok=True)
            coins.crop((left, top, left + SIZE[0], top + SIZE[1])).save(path)
        for number, (things, table) in CLICKS.items():
            points = [("background", table), ("coin", things)]
            clicks = [f"--click={name}:{x},{y}" for name, each in points for x, y in each]
            run("segment", f"examples/{number}.png", *clicks, "--edges", "--out", "labelled")
        run("harvest", "examples", "--masks", "labelled", "--out", "bank.safetensors")
        run("segment", "rest", "--bank", "bank.safetensors", "--out", "masks")
        run("export", "masks", "--format", "yolo", "--out", "dataset")
        panels = {
            f"Example {place}": Image.open(f"labelled/{number}.overlay.png").crop((0, 0, *SIZE))
            for place, number in enumerate(CLICKS, 1)
        }
        panels |= {f"Exported {place}": with_polygons(n) for place, n in enumerate((1, 3, 5), 1)}
        sheet = drawing.side_by_side(panels)
    sheet.save(Path(__file__).parents[1] / "images/examples.jpg", quality=85)


if __name__ == "__main__":
    main()
