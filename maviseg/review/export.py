"""A reviewed folder as one file, in another tool's format."""

import shutil
from pathlib import Path

from maviseg.exporting.formats import export
from maviseg.exporting.source import Entry, Source
from maviseg.io.ownership import Owner
from maviseg.masks.class_list import ClassList
from maviseg.masks.mask import Problems, some_of
from maviseg.review.folder import Folder
from maviseg.runs import jobs


def export_folder(folder: Folder, form: str, only_done: bool, scratch: Path) -> tuple[Path, str]:
    """The file, at or beside `scratch`, and what to say of it. No mask changes meanwhile."""
    with folder.writing:
        entries, without, problems = [], [], Problems()
        for row in sorted(folder.rows.values(), key=lambda row: row.name):
            if only_done and not row.done:
                continue
            with problems.of(row.name):
                record = folder.record_of(row.key) if row.path.exists() else None
                mask = record and folder.own.mask_of(record)
                if mask and mask.digests.allow(row.path):
                    entries.append(Entry(row.name, mask, row.path))
                else:
                    without.append(row.name)
        problems.raise_any()
        if not entries:
            raise ValueError(f"No photograph {'is done' if only_done else 'has a mask'} yet.")
        source = Source(entries, ClassList(), (), None, False, jobs.uncounted, problems)
        export(form, source, folder.masks, scratch, Owner())
    if scratch.is_dir():
        scratch = Path(shutil.make_archive(str(scratch), "zip", scratch))
    said = f"Exported {source.annotations:,} annotations in {len(entries):,} photographs."
    return scratch, said + f" Left out, with no mask: {some_of(without)}." * bool(without)
