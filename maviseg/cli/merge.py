import functools
from pathlib import Path
from typing import Annotated

from typer import Argument

from maviseg.cli import console
from maviseg.cli.options import Overwrite, output_option
from maviseg.core.prototypes import PrototypeBank, bank_bytes
from maviseg.io import marks
from maviseg.io.ownership import Owner


def merge(
    banks: Annotated[list[Path], Argument(metavar="BANK...")],
    out: Annotated[Path, output_option(help="The bank to write.")],
    overwrite: Overwrite = False,
) -> None:
    """Merge banks that were harvested with the same settings."""
    merged = functools.reduce(PrototypeBank.merge, map(PrototypeBank.load, banks))
    origin = marks.inputs_digest(banks)
    purpose = marks.bank_purpose(origin, merged.concepts, merged.source, merged.settings)
    Owner.of(banks, overwrite).write(out, bank_bytes(merged, origin=origin), purpose)
    console.say(f"Wrote {out}: {len(merged.concepts)} prototypes from {merged.images} images")
