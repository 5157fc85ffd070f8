from dataclasses import replace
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
from maviseg.harvesting.job import choose_pool
from maviseg.io import folders, provenance
from maviseg.io.ownership import Owner
from maviseg.masks.mask import some_of
from maviseg.masks.own import without_corrections
from maviseg.pipeline.query import Query
from maviseg.runs.batch import Batch, Outcome
from maviseg.runs.kept_captures import KeptCaptures
from maviseg.runs.mask_folder import MaskFolder
from maviseg.runs.photographs import Photographs
from maviseg.runs.portable import PortableSegmenter
from maviseg.runs.runners import runner_for
from maviseg.runs.segmenting import Segmenting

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


def _enough_to_harvest(count: int) -> bool:
    if count < _FEWEST_PHOTOGRAPHS:
        console.say(
            f"Too few photographs to harvest from: {count}, where it takes "
            f"{_FEWEST_PHOTOGRAPHS} to gain. Going on without"
        )
    return count >= _FEWEST_PHOTOGRAPHS


def _own_bank(batch: Batch, job: Segmenting) -> PrototypeBank | None:
    pool = choose_pool(batch.photographs.paths, POOL_SIZE)
    bank = harvest_by_words(batch.captures(job, pool), Recipe())
    return bank if _enough_to_harvest(bank.images if bank else 0) else None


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
    with runner_for(
        console.counting, flags.cluster.ray, flags.cluster.workers, backbone.device
    ) as runner:
        concepts, clicks = words.read(), parse_clicks(flags.click)
        boxes = parse_boxes(flags.box)
        apart, pointing = flags.apart.keywords(bool(boxes)), clicks or boxes
        _require_a_query(concepts, pointing, backbone.anchors, flags.bank)
        if flags.cutout or flags.crop:
            specks.opencv()
        least = parse_min_area(flags.min_area)
        if flags.harvest and (flags.bank or pointing):
            raise ValueError("--harvest learns from words alone: drop --bank, --click and --box")
        photographs = Photographs(
            photos, lambda tops: without_corrections(folders.find_images(tops, skip=out), out)
        )
        paths = photographs.paths
        if pointing and len(paths) > 1:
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
        if flags.harvest and _enough_to_harvest(len(paths)):
            owner.require(bank_path, purpose)
            folder.reserve(bank_path)
            kept = KeptCaptures(out / _KEPT_CAPTURES)
        given = PrototypeBank.load(flags.bank) if flags.bank else None
        query = Query(
            concepts, clicks, words.background, given, boxes, bool(apart), flags.apart.min_score
        )
        model = backbone.keywords() | apart | {"edges": flags.edges, "here": runner.device}
        job = Segmenting(
            PortableSegmenter.for_query(query, **model),
            query,
            flags.refining.keywords(),
            min_area=least,
            cutouts=flags.cutout or flags.crop,
            crop=flags.crop,
        )
        if job.cutouts:
            folder.add_endings(job.cutout_endings.values())
        if len(job.classes) == 1:
            console.complain("warning: a single class wins everywhere; add another for the rest")
        console.say_classes(job.classes)
        skip_done = flags.skip_done or bool(flags.cluster.ray) or bool(kept and kept.resumed)
        batch = Batch(
            photographs, folder, runner, console.report, flags.save_captures, skip_done, kept
        )
        if kept and (own := _own_bank(batch, job)):
            job = replace(job, query=replace(query, bank=own))
            owner.write(bank_path, bank_bytes(own, origin=purpose["inputs"]), purpose)
            console.say(f"Wrote {bank_path}, from {own.images} photographs, for use as --bank")
        outcome = batch.run(job)
        if kept:
            kept.remove()
    counts = outcome.photographs
    done = counts["skipped"] + counts["kept"]
    before = f"; {done} were already done" if done else ""
    console.say(f"Segmented {counts['segmented']} of {len(paths)} into {out}{before}")
    if counts["kept"] and flags.overwrite:
        console.say(f"Kept {counts['kept']} that are done in the app: {some_of(outcome.kept)}")
    elif counts["kept"]:
        console.say(
            f"Kept {counts['kept']} that you have clicked on or changed, which only --overwrite "
            f"replaces: {some_of(outcome.kept)}"
        )
    if not query.by_clicks_alone:
        _say_what_was_found(tuple(job.classes), outcome)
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
