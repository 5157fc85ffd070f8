import functools

from maviseg.cli import console
from maviseg.cli.flags import Merge
from maviseg.core.prototypes import PrototypeBank, bank_bytes
from maviseg.io import provenance
from maviseg.io.ownership import Owner


def run(flags: Merge) -> None:
    merged = functools.reduce(PrototypeBank.merge, map(PrototypeBank.load, flags.banks))
    origin = provenance.inputs_digest(flags.banks)
    purpose = provenance.bank_purpose(origin, merged.concepts, merged.source, merged.settings)
    Owner.of(flags.banks, flags.overwrite).write(
        flags.out, bank_bytes(merged, origin=origin), purpose
    )
    console.say(f"Wrote {flags.out}: {len(merged.concepts)} prototypes from {merged.images} images")
