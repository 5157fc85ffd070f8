"""Running a page's Python as its reader would: in order, beside the files that it names."""

import functools
import re
import shutil
from pathlib import Path
from unittest import mock

import torch
from PIL import Image

from maviseg.cli.demo import ASSETS
from tests.support import ROOT

ON_RAY = ROOT / "docs/guides/ray.md"  # tests/cluster runs its example
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def runs_anywhere(page):
    return page != ON_RAY and examples_of(page)


def run_examples(page):
    """In the current directory, which must be empty of such files. Returns the page's names."""
    shutil.copytree(ASSETS, "maviseg/assets")
    shutil.copy(ASSETS / "demo.jpg", "dog.jpg")
    Path("photos").mkdir()
    Image.open("dog.jpg").transpose(Image.Transpose.FLIP_LEFT_RIGHT).save("photos/another.jpg")
    for folder in ("examples/images", "examples/masks"):
        Path(folder).mkdir(parents=True)
    shutil.copy("dog.jpg", "examples/images")
    mask = Image.new("L", (512, 512))
    mask.paste(1, (160, 40, 290, 190))  # her head
    mask.save("examples/masks/dog.png")
    names = {}
    # A slow test runs Inductor itself.
    with mock.patch("torch.compile", functools.partial(torch.compile, backend="aot_eager")):
        for block in examples_of(page):
            exec(block, names)
    return names
