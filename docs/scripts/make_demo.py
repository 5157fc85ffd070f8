"""Makes the bundled photograph and its two captures: python -m docs.scripts.make_demo"""

from dataclasses import replace

import torch
from PIL import Image
from skimage import data

import maviseg
from maviseg.cli.demo import ASSETS
from maviseg.common.defaults import FEATURES_MODEL

WORDS = ["woman", "spacesuit", "helmet", "flag", "space shuttle"]
# Model-labelled pixels of the 512×512 photograph.
POINTS = {
    "face": [(222, 110), (205, 135), (240, 150), (225, 85)],
    "hair": [(230, 40), (283, 85), (168, 80), (195, 45)],
    "spacesuit": [
        (110, 290),
        (230, 440),
        (320, 290),
        (60, 340),
        (170, 370),
        (255, 370),
        (205, 230),
        (150, 215),
        (100, 450),
    ],
    "helmet": [(340, 420), (440, 440), (400, 365), (470, 400), (380, 490)],
    "flag": [(35, 60), (40, 200), (60, 140), (10, 280), (15, 120), (70, 230)],
    "shuttle": [(415, 40), (400, 190), (445, 130), (375, 220), (420, 250)],
    "background": [
        (120, 70),
        (335, 170),
        (485, 120),
        (450, 315),
        (340, 40),
        (120, 150),
        (490, 230),
        (390, 320),
    ],
}
SCORE_BLOCK, FEATURE_BLOCKS, COMPONENTS = 3, [11], 128


def by_words() -> None:
    """For `maviseg demo`: just what the default models give, in float16."""
    capture = maviseg.Segmenter().capture(ASSETS / "demo.jpg", WORDS)
    source = {
        **capture.source,
        "photograph": "Photograph: Eileen Collins, by NASA (public domain).",
        "scores": "Word scores: SigLIP 2, by Google. Features: DINOv2 ViT-S/14, by Meta AI.",
    }
    narrow = {"scores": capture.scores.half(), "features": capture.features.half()}
    replace(capture, source=source, **narrow).save(ASSETS / "demo-words.safetensors")


def by_clicks() -> None:
    """For the app before it has a model, and for the kernels' tests: the paper's 4,096 tokens."""
    early, late = (
        maviseg.Segmenter(FEATURES_MODEL, resolution=896, layers=layers).capture(
            ASSETS / "demo.jpg", clicks=POINTS
        )
        for layers in ([SCORE_BLOCK], FEATURE_BLOCKS)
    )
    unit = torch.nn.functional.normalize(early.features, dim=1)
    clicked = [[y // 8 * 64 + x // 8 for x, y in points] for points in POINTS.values()]
    scores = torch.stack([(unit @ unit[tokens].T).amax(1) for tokens in clicked], dim=1)
    # The leading singular directions keep the cosines, in a third of the space.
    directions = torch.linalg.svd(late.features, full_matrices=False).Vh[:COMPONENTS]
    source = {
        "photograph": "Photograph: Eileen Collins, by NASA (public domain). "
        "Model: DINOv2 ViT-S/14, by Meta AI.",
        "scores": "Scores: each token's cosine, in an early block, to a few model-labelled "
        "points a class.",
    }
    features = (late.features @ directions.T).half()
    maviseg.Capture(scores, features, late.grid, late.concepts, source, late.size).save(
        ASSETS / "demo.safetensors"
    )


if __name__ == "__main__":
    Image.fromarray(data.astronaut()).save(ASSETS / "demo.jpg", quality=90)
    by_words()
    by_clicks()
