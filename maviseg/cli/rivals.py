from maviseg.cli import console
from maviseg.cli.flags import Rivals
from maviseg.models.siglip.rivals import SCENERY, THINGS


def run(flags: Rivals) -> None:
    console.say("# The words on a line step aside together, when one of them is asked for.")
    for title, groups in (("Scenery", SCENERY), ("Things", THINGS)):
        console.say("\n".join(["", f"# {title}", *map("|".join, groups)]))
