"""Draws the picture in docs/guides/objects.md: python -m docs.scripts.make_objects_picture"""

from pathlib import Path

import skimage.data
from PIL import Image, ImageOps

import maviseg
from maviseg.io import drawing

SIZE = 420, 400


def main() -> None:
    segmenter = maviseg.Segmenter(objects=True)
    astronaut = ImageOps.fit(Image.fromarray(skimage.data.astronaut()), SIZE)
    coins = ImageOps.pad(Image.fromarray(skimage.data.coins()), SIZE)
    cup = ImageOps.fit(Image.fromarray(skimage.data.coffee()), SIZE)
    boxed = segmenter(cup, boxes={"cup": [(79, 16, 323, 310)]})
    cut = Image.new("RGBA", SIZE, "lightblue")
    cut.alpha_composite(boxed.cutout(boxed.objects[0]))
    panels = {
        "Words": segmenter(astronaut, ["person", "helmet", "flag", "space shuttle"]).overlay(),
        "One click": segmenter(coins, clicks={"coin": [(170, 89)]}).overlay(),
        "A box": cut.convert("RGB"),
    }
    sheet = drawing.side_by_side(
        {title: each.crop((0, 0, *SIZE)) for title, each in panels.items()}
    )
    sheet.save(Path(__file__).parents[1] / "images/objects.jpg", quality=85)


if __name__ == "__main__":
    main()
