from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from maviseg import harvesting
from maviseg.capture.default_models import with_default_model
from maviseg.capture.registry import make_capturer
from maviseg.cli import console
from maviseg.cli.options import (
    ConceptOptions,
    LeaveOut,
    Masks,
    ModelOptions,
    Overwrite,
    output_option,
    with_option_groups,
)
from maviseg.common.names import name_key
from maviseg.core.prototypes import bank_bytes
from maviseg.core.vocabulary import Vocabulary, require_among
from maviseg.evaluation import datasets
from maviseg.harvesting import job as harvest_job
from maviseg.harvesting.labelled import bank_of_pictures
from maviseg.harvesting.tokens import harvest_settings
from maviseg.io import images, marks
from maviseg.io.ownership import Owner
from maviseg.masks.truth import labelled_photographs
from maviseg.pipeline.query import Query
from maviseg.runs import jobs


def _from_masks(
    photos: list[Path],
    masks: Path,
    out: Path,
    words: ConceptOptions,
    backbone: ModelOptions,
    leave_out: list[str] | None,
    overwrite: bool,
) -> None:
    if backbone.anchors:
        raise ValueError("--masks takes the place of --anchors: drop one of them")
    pairs, truth = labelled_photographs(photos, masks, words.legend(), words.background)
    read = [*pairs, *(path for mask in pairs.values() for path in mask.files), words.concepts_file]
    owner = Owner.of([*read, *backbone.files()], overwrite)
    # Another example may bring another class, and the bank is still the same folders'.
    origin = f"masks {marks.inputs_digest([*photos, masks])}"
    purpose: marks.Purpose = {"kind": "bank", "inputs": origin}
    owner.require(out, purpose)
    require_among("--leave-out", leave_out or [], truth.classes)
    capturer = make_capturer(**with_default_model(backbone.keywords(), text=False)).for_features
    owner.require(out, purpose := purpose | {"source": capturer.source})
    console.say_classes(Vocabulary.singly(truth.classes).classes)
    paths = console.tracker(jobs.Workers())(list(pairs), "harvesting")
    bank = bank_of_pictures(((capturer.view(images.read_image(p)), pairs[p]) for p in paths), truth)
    bank = bank.without(leave_out) if leave_out else bank
    owner.write(out, bank_bytes(bank, origin=origin), purpose)
    shown = int(bank.counts.count_nonzero())
    console.say(f"Wrote {out}: examples of {shown} classes from {bank.images} images")


@with_option_groups
def harvest(
    photos: Annotated[list[Path], Argument(metavar="FOLDER...", help="Photographs.")],
    *,
    out: Annotated[Path, output_option(help="The bank to write.")] = Path("bank.safetensors"),
    masks: Masks = None,
    words: ConceptOptions,
    backbone: ModelOptions,
    pool_size: Annotated[
        int | None, Option(min=1, help="Use a seeded sample of this many (the paper: 300).")
    ] = None,
    fraction: Annotated[
        float, Option(help="Share of tokens taken per image and concept.")
    ] = harvesting.FRACTION,
    temperature: Annotated[
        float, Option(help="Of the softmax that ranks tokens.")
    ] = harvesting.TEMPERATURE,
    leave_out: LeaveOut = None,
    overwrite: Overwrite = False,
) -> None:
    """Build a bank, from labelled pictures or by words. By words, run it again to resume."""
    with jobs.launched_workers() as workers:
        if masks is not None:
            usual = None, harvesting.FRACTION, harvesting.TEMPERATURE
            if (pool_size, fraction, temperature) != usual:
                raise ValueError("with --masks, drop --pool-size, --fraction and --temperature")
            if workers.first:
                _from_masks(photos, masks, out, words, backbone, leave_out, overwrite)
            return
        concepts, paths = words.read(), datasets.unlabelled_photographs(photos)
        owner = Owner.of([*paths, *backbone.files(), words.concepts_file], overwrite)
        origin, options = marks.inputs_digest(photos), {"pool size": pool_size}
        owner.require(out, {"kind": "bank", "inputs": origin})  # before the model is loaded
        pool = harvest_job.choose_pool(paths, pool_size or len(paths))
        recipe = harvest_job.Recipe(fraction, temperature, len(pool))
        folder = out.with_name(f"{out.name}.progress")
        capturer = make_capturer(**with_default_model(backbone.keywords(workers.device)))
        background = words.background if concepts else None  # a bank takes every anchor as it is
        vocabulary = capturer.vocabulary_of(Query(concepts, None, background))
        names = vocabulary.words
        require_among("--leave-out", leave_out or [], names)
        kept = [name for name in names if name_key(name) not in map(name_key, leave_out or [])]
        settings = harvest_settings(fraction, temperature)
        purpose = marks.bank_purpose(origin, kept, capturer.source, settings) | options
        owner.require(out, purpose)
        if workers.first:
            console.say_classes(vocabulary.classes)
        banks, failures = harvest_job.run_harvest(
            capturer, vocabulary, pool, [recipe], folder, workers, console.tracker(workers)
        )
        bank = banks[recipe].without(leave_out) if leave_out else banks[recipe]
        if workers.first:
            owner.write(out, bank_bytes(bank, origin=origin, options=options), purpose)
        workers.gather(None)  # the bank is safe, so every disk's progress may go
        if failures:
            jobs.mark_finished(folder)
        else:
            jobs.remove_progress(folder)
    if not workers.first:
        return
    for failure in failures:
        console.report(f"{failure}. Repair or remove it, and run this again")
    console.say(
        f"Wrote {out}: {len(bank.concepts)} prototypes from {bank.images} of {len(pool)} images"
    )
    if failures:
        raise Exit(1)
