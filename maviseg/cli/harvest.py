from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from maviseg import harvesting, jobs
from maviseg.capture.loading.models import make_capturer
from maviseg.cli import console
from maviseg.cli.options import (
    ConceptOptions,
    LeaveOut,
    ModelOptions,
    Overwrite,
    with_option_groups,
)
from maviseg.evaluation import datasets
from maviseg.harvesting import job as harvest_job
from maviseg.io import ownership
from maviseg.vocabulary import Vocabulary, require_among


@with_option_groups
def harvest(
    photos: Annotated[list[Path], Argument(metavar="FOLDER...", help="Unlabelled photographs.")],
    *,
    out: Annotated[Path, Option(help="The bank to write.")] = Path("bank.safetensors"),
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
    """Build a prototype bank. Run it again to resume."""
    with jobs.launched_workers() as workers:
        concepts, paths = words.read(), datasets.unlabelled_photographs(photos)
        ownership.refuse_inputs(
            [out], [*paths, *filter(None, (backbone.anchors, words.concepts_file))]
        )
        origin = ownership.origin_of(photos)
        ownership.require_replaceable_bank(out, origin, overwrite)
        pool = harvest_job.choose_pool(paths, pool_size or len(paths))
        recipe = harvest_job.Recipe(fraction, temperature, len(pool))
        folder = out.with_name(f"{out.name}.progress")
        capturer = make_capturer(**backbone.keywords(workers.device))
        vocabulary = Vocabulary.of(concepts, words.background) if concepts else None
        names = vocabulary.words if vocabulary else capturer.own_concepts()
        require_among("--leave-out", leave_out or [], names)
        if workers.first:
            console.say(f"Concepts: {'; '.join(names)}")
        track = console.track if workers.first else jobs.untracked
        banks, failures = harvest_job.run_harvest(
            capturer, names, pool, [recipe], folder, workers, track
        )
        bank = banks[recipe].without(leave_out) if leave_out else banks[recipe]
        if workers.first:
            bank._save(out, origin=origin)
        workers.gather(None)  # the bank is safe, so every disk's progress may go
        jobs.remove_progress(folder)
    if not workers.first:
        return
    for failure in failures:
        console.complain(f"error: {failure}")
    console.say(
        f"Wrote {out}: {len(bank.concepts)} prototypes from {bank.images} of {len(pool)} images"
    )
    if failures:
        raise Exit(1)
