import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit

from maviseg import jobs
from maviseg.batch import Batch
from maviseg.capture.loading.models import make_capturer
from maviseg.cli import console
from maviseg.cli.options import (
    Bank,
    Click,
    ConceptOptions,
    Edges,
    ModelOptions,
    Overwrite,
    RefineOptions,
    output_option,
    parse_clicks,
    with_option_groups,
)
from maviseg.io import folders, marks
from maviseg.io.mask_folder import MaskFolder
from maviseg.io.ownership import Owner
from maviseg.prototypes import PrototypeBank
from maviseg.query import Query


def _require_one_kind_of_query(concepts: Any, clicks: Any, anchors: Any, background: bool) -> None:
    if clicks and (concepts or anchors or background):
        raise ValueError(
            "--click names the classes itself: drop --concepts, --anchors and --background"
        )
    if not (clicks or concepts or anchors):
        raise ValueError(
            "say what to look for, with --concepts, --concepts-file, --click or --anchors"
        )
    if len(clicks or concepts or "..") == 1 and not background:
        console.complain("warning: a single class wins everywhere; add another for the rest")
        warnings.filterwarnings("ignore", "scores has one column")


@with_option_groups
def segment(
    photos: Annotated[list[Path], Argument(metavar="PHOTO_OR_FOLDER...")],
    *,
    out: Annotated[Path, output_option(help="The folder for the masks, overlays and labels.")],
    words: ConceptOptions,
    click: Click = None,
    backbone: ModelOptions,
    bank: Bank = None,
    save_captures: Annotated[
        bool,
        output_option("--save-captures", help="Also store each capture, for `maviseg refine`."),
    ] = False,
    edges: Edges = False,
    skip_done: Annotated[
        bool,
        output_option(
            "--skip-done", help="Pass over photographs already done with these settings."
        ),
    ] = False,
    overwrite: Overwrite = False,
    refining: RefineOptions,
) -> None:
    """Segment photographs by words, clicks or anchors."""
    with jobs.launched_workers() as workers:
        concepts, clicks = words.read(), parse_clicks(click)
        _require_one_kind_of_query(concepts, clicks, backbone.anchors, words.background)
        paths = folders.find_images(photos, skip=out)
        owner = Owner.of([*paths, bank, backbone.anchors, words.concepts_file], overwrite)
        folder = MaskFolder(out, paths, [marks.CAPTURE] * save_captures, owner)
        batch = Batch(
            bank=PrototypeBank.load(bank) if bank else None,
            capturer=make_capturer(**backbone.keywords(workers.device)),
            query=Query(concepts, clicks, words.background),
            edges=edges,
            options=refining.keywords(),
            save_captures=save_captures,
            skip_done=skip_done,
        )
        if workers.first:
            console.say_classes(batch.vocabulary.classes)
        counts = batch.run(paths, folder, workers, console.tracker(workers), console.report)
    if workers.first:
        before = f"; {counts['skipped']} were already done" if counts["skipped"] else ""
        console.say(f"Segmented {counts['segmented']} of {len(paths)} into {out}{before}")
        if counts["failed"]:
            raise Exit(1)
