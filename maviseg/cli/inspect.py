from maviseg.cli import console
from maviseg.cli.flags import Inspect
from maviseg.common import extras
from maviseg.core.prototypes import PrototypeBank
from maviseg.harvesting.separability import separability
from maviseg.io import provenance
from maviseg.io.ownership import Owner


def run(flags: Inspect) -> None:
    loaded = PrototypeBank.load(flags.bank)
    statistics, (concepts, channels) = separability(loaded, flags.pairs), loaded.sums.shape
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
    if flags.plot:
        extras.require("eval", "matplotlib")
        from maviseg.evaluation import plots

        purpose = {"kind": "separability", "inputs": provenance.inputs_digest([flags.bank])}
        picture = plots.separability_plot(loaded.concepts, statistics)
        Owner.of([flags.bank], flags.overwrite).write_picture(flags.plot, picture, purpose)
        console.say(f"Wrote {flags.plot}")
