import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from typer import Exit

from maviseg.cli import console
from maviseg.cli.flags import Segment
from maviseg.cli.options import parse_boxes, parse_clicks, parse_min_area
from maviseg.common.defaults import POOL_SIZE
from maviseg.core import specks
from maviseg.core.prototypes import PrototypeBank, bank_bytes
from maviseg.core.vocabulary import background_class
from maviseg.harvesting.by_words import Recipe, harvest_by_words
from maviseg.harvesting.job import choose_pool, gathered
from maviseg.io import folders, provenance
from maviseg.io.images import UnreadableImageError
from maviseg.io.ownership import Owner
from maviseg.masks.mask import some_of
from maviseg.masks.own import without_corrections
from maviseg.pipeline.query import Query
from maviseg.runs import jobs
from maviseg.runs.batch import Batch, Outcome, require_same_photographs
from maviseg.runs.failures import complaint_about
from maviseg.runs.kept_captures import KeptCaptures
from maviseg.runs.mask_folder import MaskFolder
from maviseg.segmenter import Segmenter

_BANK, _KEPT_CAPTURES = "bank", ".maviseg-harvest"
# On the VOC sample's `val` list, pools of eight gained and pools of five lost.
_FEWEST_PHOTOGRAPHS, _ENOUGH_TO_SUGGEST = 8, 20


def _require_a_query(concepts: Any, clicks: Any, anchors: Any, bank: Any) -> None:
    if clicks and anchors and not concepts:
        raise ValueError(
            "--click with --anchors needs --concepts, to say which anchors it corrects"
        )
    if not (clicks or concepts or anchors or bank):
        raise ValueError(
            "say what to look for, with --concepts, --concepts-file, --click, --box, --bank or "
            "--anchors"
        )


def _enough_to_harvest(count: int, workers: jobs.Workers) -> bool:
    if count < _FEWEST_PHOTOGRAPHS and workers.first:
        console.say(
            f"Too few photographs to harvest from: {count}, where it takes "
            f"{_FEWEST_PHOTOGRAPHS} to gain. Going on without"
        )
    return count >= _FEWEST_PHOTOGRAPHS


def _own_bank(batch: Batch, paths: list[Path], workers: jobs.Workers) -> PrototypeBank | None:
    def failed(path: Path, error: Exception) -> None:
        if not isinstance(error, UnreadableImageError):  # segmenting it will say so
            warnings.warn(f"not learning from {complaint_about(path, error)}", stacklevel=1)

    pool = console.tracker(workers)(workers.share(choose_pool(paths, POOL_SIZE)), "harvesting")
    own = harvest_by_words(enumerate(pool), batch.capture_and_keep, [Recipe()], failed)
    bank = gathered(own, workers).get(Recipe())
    return bank if _enough_to_harvest(bank.images if bank else 0, workers) else None


def _say_what_was_found(names: tuple[str, ...], outcome: Outcome) -> None:
    done = outcome.photographs["segmented"] + outcome.photographs["skipped"]
    names = tuple(name for name in names if name != background_class(names))
    found = [f"{name} in {outcome.classes[name]}" for name in names if outcome.classes[name]]
    if found and done > 1:
        console.say(f"Found: {'; '.join(found)}")
    if done and (absent := [name for name in names if not outcome.classes[name]]):
        console.say(f"Not found{' in any photograph' * (done > 1)}: {'; '.join(absent)}")


def run(flags: Segment) -> None:
    photos, out, words, backbone = flags.photos, flags.out, flags.words, flags.backbone
    with jobs.launched_workers() as workers:
        concepts, clicks = words.read(), parse_clicks(flags.click)
        boxes = parse_boxes(flags.box)
        apart, pointing = flags.apart.keywords(bool(boxes)), clicks or boxes
        _require_a_query(concepts, pointing, backbone.anchors, flags.bank)
        if flags.cutout or flags.crop:
            specks.opencv()
        least = parse_min_area(flags.min_area)
        if flags.harvest and (flags.bank or pointing):
            raise ValueError("--harvest learns from words alone: drop --bank, --click and --box")
        paths = without_corrections(folders.find_images(photos, skip=out), out)
        if pointing and len(paths) > 1 and workers.first:
            console.complain(
                f"warning: {'--click' if clicks else '--box'} uses the same coordinates in all "
                f"{len(paths)} photographs. To "
                "carry classes from a few to the rest, segment those few, make a bank of them with "
                "`maviseg harvest PHOTOS --masks MASKS`, and pass that as --bank"
            )
        inputs = [*paths, flags.bank, *backbone.files(), words.concepts_file]
        owner = Owner.of(inputs, flags.overwrite)
        own_pointing = (clicks, boxes) if len(paths) == 1 else (None, None)
        endings = [provenance.CAPTURE] * flags.save_captures + [provenance.OBJECTS] * bool(apart)
        folder = MaskFolder(out, paths, endings, owner, photos, *own_pointing)
        kept, bank_path = None, folder.path(_BANK, provenance.CAPTURE)
        # As a mask gives way to the next one of its photograph, so the bank does to its folder's.
        purpose = {"kind": "bank", "inputs": f"segment {provenance.inputs_digest(photos)}"}
        if flags.harvest and _enough_to_harvest(len(paths), workers):
            owner.require(bank_path, purpose)
            folder.reserve(bank_path)
            kept = KeptCaptures(out / _KEPT_CAPTURES)
        given = PrototypeBank.load(flags.bank) if flags.bank else None
        query = Query(
            concepts, clicks, words.background, given, boxes, bool(apart), flags.apart.min_score
        )
        model = backbone.keywords(workers.device)
        batch = Batch(
            segmenter=Segmenter.for_query(query, edges=flags.edges, **apart, **model),
            query=query,
            options=flags.refining.keywords(),
            save_captures=flags.save_captures,
            skip_done=flags.skip_done or bool(kept and kept.resumed),
            kept=kept,
            min_area=least,
            cutouts=flags.cutout or flags.crop,
            crop=flags.crop,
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
            f"replaces, and not if they are done in the app: {some_of(outcome.kept)}"
        )
    if not query.by_clicks_alone:
        _say_what_was_found(tuple(batch.classes), outcome)
    if (
        concepts
        and not (flags.harvest or flags.bank or pointing or apart)
        and len(paths) >= _ENOUGH_TO_SUGGEST
    ):
        console.say(
            "With this many photographs, --harvest can improve the masks by learning from them"
        )
    if counts["failed"]:
        raise Exit(1)
