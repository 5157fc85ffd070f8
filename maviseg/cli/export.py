import functools
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from maviseg.cli import console
from maviseg.cli.options import (
    MIN_AREA_HELP,
    ConceptOptions,
    Overwrite,
    output_option,
    parse_min_area,
)
from maviseg.common import extras
from maviseg.common.checks import require_choice
from maviseg.core.specks import MIN_AREA
from maviseg.exporting import coco, cvat, targets, yolo
from maviseg.exporting.source import Source, find_entries
from maviseg.io import marks
from maviseg.io.ownership import Owner
from maviseg.runs import jobs

_FILE_WRITERS = {"coco": coco.write, "cvat": cvat.write}


def export(
    masks: Annotated[Path, Argument(help="A folder that `maviseg segment` wrote, or other masks.")],
    *,
    form: Annotated[str, output_option("--format", help="coco, yolo or cvat.")],
    out: Annotated[Path, output_option(help="COCO's JSON file, YOLO's folder or CVAT's zip.")],
    min_area: Annotated[
        str, output_option(metavar="AREA", help=f"{MIN_AREA_HELP} 0 keeps every pixel.")
    ] = f"{100 * MIN_AREA:g}%",
    per_class: Annotated[
        bool, output_option("--per-class", help="One annotation for each class, not each piece.")
    ] = False,
    leave_out: Annotated[
        list[str] | None,
        output_option(metavar="NAME", help="Treat this class as background. Repeatable."),
    ] = None,
    copy_images: Annotated[
        bool, output_option(help="YOLO: copy the photographs into the folder's images/.")
    ] = True,
    overwrite: Overwrite = False,
    images: Annotated[
        Path | None, Option(help="The photographs' folder, if the masks don't know it.")
    ] = None,
    concepts_file: Annotated[
        Path | None, Option(help="The order of the classes, and names for masks that have none.")
    ] = None,
) -> None:
    """Write masks in the format that a trainer or a labelling tool reads."""
    form = require_choice("--format", form.lower(), ("coco", "yolo", "cvat"))
    extras.require("export", "cv2")
    least, legend = parse_min_area(min_area), ConceptOptions(concepts_file=concepts_file).legend()
    entries = find_entries(masks, images, legend)
    track = console.tracker(jobs.Workers())
    source = Source(entries, legend, leave_out or (), least, per_class, track)
    read = [path for entry in entries for path in (*entry.mask.files, entry.photograph)]
    owner = Owner.of([*read, concepts_file], overwrite)
    purpose = {"kind": f"{form} export", "inputs": marks.inputs_digest([masks])}
    if form == "yolo":
        targets.write_folder(out, *yolo.contents(source, out, copy_images), owner, purpose)
    else:
        targets.write_file(out, functools.partial(_FILE_WRITERS[form], source), owner, purpose)
    console.say(f"Classes: {'; '.join(source.classes)}")
    console.say(f"Wrote {out}: {source.annotations:,} annotations in {len(entries):,} images")
