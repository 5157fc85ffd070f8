import functools

from maviseg.cli import console
from maviseg.cli.flags import Export
from maviseg.cli.options import ConceptOptions, parse_min_area, was_given
from maviseg.common import extras
from maviseg.common.checks import require_choice
from maviseg.exporting import coco, cvat, targets, yolo
from maviseg.exporting.source import Source, find_entries
from maviseg.io import provenance
from maviseg.io.ownership import Owner
from maviseg.masks.mask import Problems
from maviseg.runs import jobs


def run(flags: Export) -> None:
    form = require_choice("--format", flags.form.lower(), ("coco", "yolo", "cvat"))
    extras.require("export", "cv2")
    least, class_list = (
        parse_min_area(flags.min_area),
        ConceptOptions(concepts_file=flags.concepts_file).class_list(),
    )
    asked = was_given(flags.context, "min_area")
    entries = find_entries(flags.masks, flags.images, class_list, problems := Problems())
    options = flags.leave_out or (), least if asked else None, flags.per_class
    source = Source(entries, class_list, *options, console.tracker(jobs.Workers()), problems)
    read = [path for entry in entries for path in (*entry.mask.files, entry.photograph)]
    owner = Owner.of([*read, flags.concepts_file], flags.overwrite)
    purpose = {"kind": f"{form} export", "inputs": provenance.inputs_digest([flags.masks])}
    if form == "yolo":
        targets.write_folder(
            flags.out,
            *yolo.contents(source, flags.out, flags.copy_images, flags.val_share),
            owner,
            purpose,
        )
    else:
        write = (
            functools.partial(coco.write, as_runs=flags.run_lengths)
            if form == "coco"
            else cvat.write
        )
        targets.write_file(flags.out, functools.partial(write, source), owner, purpose)
    if source.specks:
        console.say(
            f"Removed {source.specks:,} specks, islands or holes under {flags.min_area}"
            f"{'' if '%' in flags.min_area else ' pixels'}; --min-area 0 keeps them"
        )
    console.say(f"Classes: {'; '.join(source.classes)}")
    console.say(f"Wrote {flags.out}: {source.annotations:,} annotations in {len(entries):,} images")
