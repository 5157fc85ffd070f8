import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit

from maviseg import harvesting
from maviseg.capture.default_models import with_default_model
from maviseg.capture.registry import make_capturer
from maviseg.cli import console
from maviseg.cli.options import (
    MIN_AREA_HELP,
    Bank,
    Click,
    ConceptOptions,
    Edges,
    ModelOptions,
    Overwrite,
    RefineOptions,
    output_option,
    parse_clicks,
    parse_min_area,
    refine_option,
    with_option_groups,
)
from maviseg.core import specks
from maviseg.core.prototypes import PrototypeBank, bank_bytes
from maviseg.core.vocabulary import background_class
from maviseg.harvesting import own_folder
from maviseg.harvesting.job import choose_pool
from maviseg.io import folders, marks
from maviseg.io.ownership import Owner
from maviseg.masks.mask import some_of
from maviseg.masks.own import without_corrections
from maviseg.pipeline.by_example import needs_text
from maviseg.pipeline.query import Query
from maviseg.pipeline.view import follows_edges
from maviseg.runs import jobs
from maviseg.runs.batch import Batch, Outcome, require_same_photographs
from maviseg.runs.kept_captures import KeptCaptures
from maviseg.runs.mask_folder import MaskFolder

_BANK, _KEPT_CAPTURES = "bank", ".maviseg-harvest"


def _require_a_query(concepts: Any, clicks: Any, anchors: Any, bank: Any) -> None:
    if clicks and anchors and not concepts:
        raise ValueError(
            "--click with --anchors needs --concepts, to say which anchors it corrects"
        )
    if not (clicks or concepts or anchors or bank):
        raise ValueError(
            "say what to look for, with --concepts, --concepts-file, --click, --bank or --anchors"
        )


def _enough_to_harvest(count: int, workers: jobs.Workers) -> bool:
    if count < own_folder.FEWEST_PHOTOGRAPHS and workers.first:
        console.say(
            f"Too few photographs to harvest from: {count}, where it takes "
            f"{own_folder.FEWEST_PHOTOGRAPHS} to gain. Going on without"
        )
    return count >= own_folder.FEWEST_PHOTOGRAPHS


def _own_bank(batch: Batch, paths: list[Path], workers: jobs.Workers) -> PrototypeBank | None:
    pool, track = choose_pool(paths, harvesting.POOL_SIZE), console.tracker(workers)
    bank = own_folder.harvest_own(pool, batch.capture_and_keep, workers, track)
    return bank if _enough_to_harvest(bank.images if bank else 0, workers) else None


def _say_what_was_found(names: tuple[str, ...], outcome: Outcome) -> None:
    done = outcome.photographs["segmented"] + outcome.photographs["skipped"]
    names = tuple(name for name in names if name != background_class(names))
    found = [f"{name} in {outcome.classes[name]}" for name in names if outcome.classes[name]]
    if found and done > 1:
        console.say(f"Found: {'; '.join(found)}")
    if done and (absent := [name for name in names if not outcome.classes[name]]):
        console.say(f"Not found{' in any photograph' * (done > 1)}: {'; '.join(absent)}")


@with_option_groups
def segment(
    photos: Annotated[list[Path], Argument(metavar="PHOTO_OR_FOLDER...")],
    *,
    out: Annotated[Path, output_option(help="The folder for the masks, overlays and labels.")],
    words: ConceptOptions,
    click: Click = None,
    backbone: ModelOptions,
    bank: Bank = None,
    harvest: Annotated[
        bool,
        refine_option("--harvest", help="First learn a bank from these photographs themselves."),
    ] = False,
    save_captures: Annotated[
        bool,
        output_option("--save-captures", help="Also store each capture, for `maviseg refine`."),
    ] = False,
    cutout: Annotated[
        bool,
        output_option("--cutout", help="Also write each class found, on a transparent ground."),
    ] = False,
    crop: Annotated[
        bool, output_option("--crop", help="As --cutout, with each trimmed to its thing.")
    ] = False,
    edges: Edges = None,
    min_area: Annotated[str, output_option(metavar="AREA", help=MIN_AREA_HELP)] = "0",
    skip_done: Annotated[
        bool,
        output_option(
            "--skip-done", help="Pass over photographs already done with these settings."
        ),
    ] = False,
    overwrite: Overwrite = False,
    refining: RefineOptions,
) -> None:
    """Segment photographs by words or a bank of examples, by clicks, or by both."""
    with jobs.launched_workers() as workers:
        concepts, clicks = words.read(), parse_clicks(click)
        _require_a_query(concepts, clicks, backbone.anchors, bank)
        if cutout or crop:
            specks.opencv()
        least = parse_min_area(min_area)
        if harvest and (bank or clicks):
            raise ValueError("--harvest makes its own bank, from words: drop --bank and --click")
        paths = without_corrections(folders.find_images(photos, skip=out), out)
        if clicks and len(paths) > 1 and workers.first:
            console.complain(
                f"warning: --click uses the same coordinates in all {len(paths)} photographs. To "
                "carry classes from a few to the rest, segment those few, make a bank of them with "
                "`maviseg harvest PHOTOS --masks MASKS`, and pass that as --bank"
            )
        owner = Owner.of([*paths, bank, *backbone.files(), words.concepts_file], overwrite)
        own_clicks = clicks if len(paths) == 1 else None
        folder = MaskFolder(out, paths, [marks.CAPTURE] * save_captures, owner, photos, own_clicks)
        kept, bank_path = None, folder.path(_BANK, marks.CAPTURE)
        # As a mask gives way to the next one of its photograph, so the bank does to its folder's.
        purpose = {"kind": "bank", "inputs": f"segment {marks.inputs_digest(photos)}"}
        if harvest and _enough_to_harvest(len(paths), workers):
            owner.require(bank_path, purpose)
            folder.reserve(bank_path)
            kept = KeptCaptures(out / _KEPT_CAPTURES)
        given = PrototypeBank.load(bank) if bank else None
        query = Query(concepts, clicks, words.background, given)
        model = with_default_model(backbone.keywords(workers.device), needs_text(query), given)
        capturer = make_capturer(**model)
        batch = Batch(
            capturer=capturer,
            query=query,
            edges=follows_edges(edges, capturer.source, given),
            options=refining.keywords(),
            save_captures=save_captures,
            skip_done=skip_done or bool(kept and kept.resumed),
            kept=kept,
            min_area=least,
            cutouts=cutout or crop,
            crop=crop,
        )
        if batch.cutouts:
            folder.add_endings(batch.cutout_endings.values())
        if len(batch.classes) == 1:
            console.complain("warning: a single class wins everywhere; add another for the rest")
            warnings.filterwarnings("ignore", "scores has one column")
        if workers.first:
            console.say_classes(batch.classes)
        require_same_photographs(paths, workers)
        if kept and (own := _own_bank(batch, paths, workers)):
            batch = replace(batch, query=replace(query, bank=own))
            if workers.first:
                owner.write(bank_path, bank_bytes(own, origin=purpose["inputs"]), purpose)
                console.say(f"Wrote {bank_path}, from {own.images} photographs, for use as --bank")
        outcome = batch.run(paths, folder, workers, console.tracker(workers), console.report)
        if kept:
            kept.remove()
    if not workers.first:
        return
    counts = outcome.photographs
    done = counts["skipped"] + counts["kept"]
    before = f"; {done} were already done" if done else ""
    console.say(f"Segmented {counts['segmented']} of {len(paths)} into {out}{before}")
    if counts["kept"]:
        console.say(
            f"Kept {counts['kept']} that you have clicked on or changed, which only --overwrite "
            f"replaces: {some_of(outcome.kept)}"
        )
    if not query.by_clicks_alone:
        _say_what_was_found(tuple(batch.classes), outcome)
    if concepts and not (harvest or bank or clicks) and len(paths) >= own_folder.ENOUGH_TO_SUGGEST:
        console.say(
            "With this many photographs, --harvest can improve the masks by learning from them"
        )
    if counts["failed"]:
        raise Exit(1)
