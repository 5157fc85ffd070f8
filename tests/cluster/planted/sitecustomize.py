"""Loaded by each node's processes. They note the photographs that they open, which may be slow."""

import os
import time
from pathlib import Path

from PIL import Image


def watched(file, *arguments, original=Image.open, **options):
    name = str(getattr(file, "name", ""))
    if "fatal" in name:
        os._exit(1)
    if "hung" in name and not (once := Path(os.environ["NODE_MARK"]).with_name("hung")).exists():
        once.touch()
        time.sleep(9999)
    if "slow" in name:
        Path(os.environ["NODE_MARK"]).touch()
        time.sleep(0.25)
    return original(file, *arguments, **options)


Image.open = watched
