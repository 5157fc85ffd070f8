from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from maviseg.cli import console
from maviseg.cli.options import Overwrite, output_option
from maviseg.common import extras
from maviseg.core.prototypes import PrototypeBank
from maviseg.harvesting.separability import separability
from maviseg.io import marks
from maviseg.io.ownership import Owner


def inspect(
    bank: Annotated[Path, Argument(help="A prototype bank.")],
    pairs: Annotated[int, Option(min=1, help="How many of the closest pairs to list.")] = 5,
    plot: Annotated[
        Path | None, output_option(help="Also draw the cosines and the spectrum, as a PNG.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Show what made a bank, and how distinct its prototypes are."""
    loaded = PrototypeBank.load(bank)
    statistics, (concepts, channels) = separability(loaded, pairs), loaded.sums.shape
    console.say(f"{concepts} prototypes of {channels} channels, from {loaded.images} images")
    console.say(f"concepts: {', '.join(loaded.concepts)}")
    for key, value in {**loaded.source, **loaded.settings}.items():
        console.say(f"{key}: {value}")
    if statistics.mean_cosine is not None:
        console.say(f"mean cosine: {statistics.mean_cosine:.4f}")
    console.say(f"effective rank: {statistics.effective_rank:.2f} of {concepts}")
    console.table(
        ["closest pairs", "", "cosine"],
        [(*pair, f"{cosine:.4f}") for *pair, cosine in statistics.closest],
    )
    if plot:
        extras.require("eval", "matplotlib")
        from maviseg.evaluation import plots

        purpose = {"kind": "separability", "inputs": marks.inputs_digest([bank])}
        picture = plots.separability_plot(loaded.concepts, statistics)
        Owner.of([bank], overwrite).write_picture(plot, picture, purpose)
        console.say(f"Wrote {plot}")
