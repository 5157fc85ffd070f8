"""Drawing each object's outline and score on an overlay."""

import numpy as np
from PIL import Image, ImageDraw

from maviseg.core.objects import Objects
from maviseg.core.specks import opencv
from maviseg.io.drawing import font_for


def with_outlines(picture: Image.Image, objects: Objects) -> Image.Image:
    """A score is written at its object's deepest point, if it fits there."""
    cv2, pixels, captions = opencv(), np.array(picture), []
    width, size = max(max(picture.size) // 600, 1), max(max(picture.size) // 55, 10)
    for each in objects:
        inside = np.pad(each.inside, 1).view(np.uint8)
        depths = cv2.distanceTransform(inside, cv2.DIST_L2, 3)[1:-1, 1:-1]
        pixels[each.window][(depths > 0) & (depths < width + 0.5)] = 255
        if depths.max() >= size:
            y, x = np.unravel_index(depths.argmax(), depths.shape)
            captions.append(((each.left + int(x), each.top + int(y)), f"{each.score:.2f}"))
    draw = ImageDraw.Draw(drawn := Image.fromarray(pixels))
    for place, text in captions:
        font = font_for(text, size)
        draw.text(place, text, "white", font, "mm", stroke_width=width, stroke_fill="black")
    return drawn
