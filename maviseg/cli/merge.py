import functools
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from maviseg.cli import console
from maviseg.cli.options import Overwrite
from maviseg.io import ownership
from maviseg.prototypes import PrototypeBank


def merge(
    banks: Annotated[list[Path], Argument(metavar="BANK...")],
    out: Annotated[Path, Option(help="The bank to write.")],
    overwrite: Overwrite = False,
) -> None:
    """Merge banks that were harvested with the same settings."""
    ownership.refuse_inputs([out], banks)
    origin = ownership.origin_of(banks)
    ownership.require_replaceable_bank(out, origin, overwrite)
    merged = functools.reduce(PrototypeBank.merge, map(PrototypeBank.load, banks))
    merged._save(out, origin=origin)
    console.say(f"Wrote {out}: {len(merged.concepts)} prototypes from {merged.images} images")
