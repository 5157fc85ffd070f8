import functools
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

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
from maviseg.exporting.split import VAL_SHARE
from maviseg.io import marks
from maviseg.io.ownership import Owner
from maviseg.masks.mask import Problems
from maviseg.runs import jobs


def export(
    context: Context,
    masks: Annotated[Path, Argument(help="A folder that `maviseg segment` wrote, or other masks.")],
    *,
    form: Annotated[str, output_option("--format", help="coco, yolo or cvat.")],
    out: Annotated[Path, output_option(help="COCO's JSON file, YOLO's folder or CVAT's zip.")],
    min_area: Annotated[
        str,
        output_option(
            metavar="AREA",
            help=f"{MIN_AREA_HELP} By default only in the model's own masks. 0 keeps all.",
        ),
    ] = f"{100 * MIN_AREA:g}%",
    per_class: Annotated[
        bool, output_option("--per-class", help="One annotation for each class, not each object.")
    ] = False,
    leave_out: Annotated[
        list[str] | None,
        output_option(metavar="NAME", help="Treat this class as background. Repeatable."),
    ] = None,
    run_lengths: Annotated[
        bool, output_option("--run-lengths", help="COCO: write run lengths in place of polygons.")
    ] = False,
    val_share: Annotated[
        float, output_option(min=0, max=0.99, help="YOLO: the share that is for validation.")
    ] = VAL_SHARE,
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
    asked = getattr(context.get_parameter_source("min_area"), "name", "") != "DEFAULT"
    entries = find_entries(masks, images, legend, problems := Problems())
    options = leave_out or (), least if asked else None, per_class
    source = Source(entries, legend, *options, console.tracker(jobs.Workers()), problems)
    read = [path for entry in entries for path in (*entry.mask.files, entry.photograph)]
    owner = Owner.of([*read, concepts_file], overwrite)
    purpose = {"kind": f"{form} export", "inputs": marks.inputs_digest([masks])}
    if form == "yolo":
        targets.write_folder(
            out, *yolo.contents(source, out, copy_images, val_share), owner, purpose
        )
    else:
        write = functools.partial(coco.write, as_runs=run_lengths) if form == "coco" else cvat.write
        targets.write_file(out, functools.partial(write, source), owner, purpose)
    if source.specks:
        console.say(
            f"Removed {source.specks:,} specks, islands or holes under {min_area}"
            f"{'' if '%' in min_area else ' pixels'}; --min-area 0 keeps them"
        )
    console.say(f"Classes: {'; '.join(source.classes)}")
    console.say(f"Wrote {out}: {source.annotations:,} annotations in {len(entries):,} images")
