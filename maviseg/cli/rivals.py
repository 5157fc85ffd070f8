from maviseg.capture.siglip.rivals import SCENERY, THINGS
from maviseg.cli import console


def rivals() -> None:
    """Print the words of SigLIP's background, as a file to edit and give back."""
    console.say("# The words on a line step aside together, when one of them is asked for.")
    for title, groups in (("Scenery", SCENERY), ("Things", THINGS)):
        console.say("\n".join(["", f"# {title}", *map("|".join, groups)]))
