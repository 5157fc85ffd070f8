from maviseg.cli import console
from maviseg.cli.flags import Export
from maviseg.cli.options import ConceptOptions, parse_min_area, was_given
from maviseg.common import extras
from maviseg.common.checks import require_choice
from maviseg.exporting.formats import FORMATS, export
from maviseg.exporting.source import Source, find_entries
from maviseg.io.ownership import Owner
from maviseg.masks.mask import Problems


def run(flags: Export) -> None:
    form = require_choice("--format", flags.form.lower(), FORMATS)
    extras.require("export", "cv2")
    least, class_list = (
        parse_min_area(flags.min_area),
        ConceptOptions(concepts_file=flags.concepts_file).class_list(),
    )
    asked = was_given(flags.context, "min_area")
    entries = find_entries(flags.masks, flags.images, class_list, problems := Problems())
    choices = flags.leave_out or (), least if asked else None, flags.per_class
    source = Source(entries, class_list, *choices, console.counting, problems)
    read = [path for entry in entries for path in (*entry.mask.files, entry.photograph)]
    owner = Owner.of([*read, flags.concepts_file], flags.overwrite)
    options = {name: getattr(flags, name) for name in ("run_lengths", "copy_images", "val_share")}
    export(form, source, flags.masks, flags.out, owner, **options)
    if source.specks:
        console.say(
            f"Removed {source.specks:,} specks, islands or holes under {flags.min_area}"
            f"{'' if '%' in flags.min_area else ' pixels'}; --min-area 0 keeps them"
        )
    console.say(f"Classes: {'; '.join(source.classes)}")
    console.say(f"Wrote {flags.out}: {source.annotations:,} annotations in {len(entries):,} images")
