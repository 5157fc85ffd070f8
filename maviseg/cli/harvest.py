from pathlib import Path

from typer import Exit

from maviseg.cli import console
from maviseg.cli.flags import Harvest
from maviseg.common.defaults import FRACTION, TEMPERATURE
from maviseg.common.names import name_key
from maviseg.core.prototypes import bank_bytes
from maviseg.core.vocabulary import Vocabulary, require_among
from maviseg.evaluation.pools import unlabelled_photographs
from maviseg.harvesting import job as harvest_job
from maviseg.harvesting.by_masks import harvest_by_masks
from maviseg.harvesting.by_words import Recipe, harvest_settings
from maviseg.io import images, provenance
from maviseg.io.ownership import Owner
from maviseg.masks.truth import labelled_photographs
from maviseg.pipeline.query import Query
from maviseg.runs import jobs
from maviseg.segmenter import Segmenter


def _from_masks(flags: Harvest, masks: Path) -> None:
    photos, out, words, backbone = flags.photos, flags.out, flags.words, flags.backbone
    if backbone.anchors:
        raise ValueError("--masks takes the place of --anchors: drop one of them")
    pairs, truth = labelled_photographs(photos, masks, words.class_list(), words.background)
    read = [*pairs, *(path for mask in pairs.values() for path in mask.files), words.concepts_file]
    owner = Owner.of([*read, *backbone.files()], flags.overwrite)
    # Another example may bring another class, and the bank is still the same folders'.
    origin = f"masks {provenance.inputs_digest([*photos, masks])}"
    purpose: provenance.Purpose = {"kind": "bank", "inputs": origin}
    owner.require(out, purpose)
    require_among("--leave-out", flags.leave_out or [], truth.classes)
    segmenter = Segmenter(**backbone.keywords())
    source = segmenter.model_for(None).for_features.source
    owner.require(out, purpose := purpose | {"source": source})
    console.say_classes(Vocabulary.singly(truth.classes).classes)
    paths = console.tracker(jobs.Workers())(list(pairs), "harvesting")
    opened = ((segmenter.open(images.read_photograph(path)), pairs[path]) for path in paths)
    bank = harvest_by_masks(opened, truth)
    bank = bank.without(flags.leave_out) if flags.leave_out else bank
    owner.write(out, bank_bytes(bank, origin=origin), purpose)
    shown = int(bank.counts.count_nonzero())
    console.say(f"Wrote {out}: examples of {shown} classes from {bank.images} images")


def run(flags: Harvest) -> None:
    out, words, backbone, leave_out = flags.out, flags.words, flags.backbone, flags.leave_out
    with jobs.launched_workers() as workers:
        if flags.masks is not None:
            usual = None, FRACTION, TEMPERATURE
            if (flags.pool_size, flags.fraction, flags.temperature) != usual:
                raise ValueError("with --masks, drop --pool-size, --fraction and --temperature")
            if workers.first:
                _from_masks(flags, flags.masks)
            return
        concepts, paths = words.read(), unlabelled_photographs(flags.photos)
        owner = Owner.of([*paths, *backbone.files(), words.concepts_file], flags.overwrite)
        origin, options = provenance.inputs_digest(flags.photos), {"pool size": flags.pool_size}
        owner.require(out, {"kind": "bank", "inputs": origin})  # before the model is loaded
        pool = harvest_job.choose_pool(paths, flags.pool_size or len(paths))
        recipe = Recipe(flags.fraction, flags.temperature, len(pool))
        folder = out.with_name(f"{out.name}.progress")
        background = words.background if concepts else None  # every anchor stays as it is
        query = Query(concepts, None, background)
        segmenter = Segmenter.for_query(query, **backbone.keywords(workers.device))
        vocabulary = query.vocabularies(segmenter.model)[0]
        names = vocabulary.words
        require_among("--leave-out", leave_out or [], names)
        kept = [name for name in names if name_key(name) not in map(name_key, leave_out or [])]
        settings = harvest_settings(flags.fraction, flags.temperature)
        purpose = provenance.bank_purpose(origin, kept, segmenter.source, settings) | options
        owner.require(out, purpose)
        if workers.first:
            console.say_classes(vocabulary.classes)
        banks, failures = harvest_job.run_harvest(
            segmenter, query, pool, [recipe], folder, workers, console.tracker(workers)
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
