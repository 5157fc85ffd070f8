import functools
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from maviseg.cli import console
from maviseg.io import files
from maviseg.prototypes import PrototypeBank


def merge(
    banks: Annotated[list[Path], Argument(metavar="BANK...")],
    out: Annotated[Path, Option(help="The bank to write.")],
) -> None:
    """Merge banks that were harvested with the same settings."""
    files.refuse_to_overwrite([out], banks)
    merged = functools.reduce(PrototypeBank.merge, map(PrototypeBank.load, banks))
    merged.save(out)
    console.say(f"Wrote {out}: {len(merged.concepts)} prototypes from {merged.images} images")
