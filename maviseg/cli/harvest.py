from pathlib import Path

from typer import Exit

from maviseg.cli import console
from maviseg.cli.flags import Harvest
from maviseg.common.defaults import FRACTION, TEMPERATURE
from maviseg.common.names import name_key
from maviseg.core.prototypes import bank_bytes
from maviseg.core.vocabulary import Vocabulary, require_among
from maviseg.evaluation.pools import without_annotations
from maviseg.harvesting.by_masks import HarvestingMasks
from maviseg.harvesting.by_words import Recipe, harvest_settings
from maviseg.harvesting.job import Harvesting, choose_pool, run_harvest
from maviseg.io import folders, provenance, remote
from maviseg.io.ownership import Owner
from maviseg.masks.truth import labelled_photographs
from maviseg.pipeline.query import Query
from maviseg.runs import progress
from maviseg.runs.jobs import Failure, Packed, Runner, Task
from maviseg.runs.photographs import Photographs
from maviseg.runs.portable import PortableSegmenter
from maviseg.runs.runners import runner_for


def _from_masks(flags: Harvest, masks: Path, runner: Runner) -> None:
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
    segmenter = PortableSegmenter(here=runner.device, **backbone.keywords())
    source = segmenter.model_for(None).for_features.source
    owner.require(out, purpose := purpose | {"source": source})
    console.say_classes(Vocabulary.singly(truth.classes).classes)
    tasks = (Task(n, (path,), Packed(truth.labels(pairs[path]))) for n, path in enumerate(pairs))
    bank = None
    with runner.counting("harvesting", len(pairs)) as advance:
        for _, own in runner.map(HarvestingMasks(segmenter, truth.classes), tasks):
            if isinstance(own, Failure):
                raise ValueError(own.message)
            bank = bank.merge(own) if bank else own
            advance(1)
    assert bank is not None
    bank = bank.without(flags.leave_out) if flags.leave_out else bank
    owner.write(out, bank_bytes(bank, origin=origin), purpose)
    shown = int(bank.counts.count_nonzero())
    console.say(f"Wrote {out}: examples of {shown} classes from {bank.images} images")


def run(flags: Harvest) -> None:
    out, words, backbone, leave_out = flags.out, flags.words, flags.backbone, flags.leave_out
    with runner_for(
        console.counting, flags.cluster.ray, flags.cluster.workers, backbone.device
    ) as runner:
        remote.require_local("--out", out)
        if flags.masks is not None:
            usual = None, FRACTION, TEMPERATURE
            if (flags.pool_size, flags.fraction, flags.temperature) != usual:
                raise ValueError("with --masks, drop --pool-size, --fraction and --temperature")
            _from_masks(flags, flags.masks, runner)
            return
        concepts, photographs = words.read(), Photographs(flags.photos, folders.find_images)
        paths = without_annotations(photographs.paths, flags.photos)
        owner = Owner.of([*paths, *backbone.files(), words.concepts_file], flags.overwrite)
        origin, options = provenance.inputs_digest(flags.photos), {"pool size": flags.pool_size}
        owner.require(out, {"kind": "bank", "inputs": origin})  # before the model is loaded
        pool = choose_pool(paths, flags.pool_size or len(paths))
        recipe = Recipe(flags.fraction, flags.temperature, len(pool))
        folder = out.with_name(f"{out.name}.progress")
        background = words.background if concepts else None  # every anchor stays as it is
        query = Query(concepts, None, background)
        segmenter = PortableSegmenter.for_query(query, here=runner.device, **backbone.keywords())
        vocabulary = query.vocabularies(segmenter.model)[0]
        names = vocabulary.words
        require_among("--leave-out", leave_out or [], names)
        kept = [name for name in names if name_key(name) not in map(name_key, leave_out or [])]
        settings = harvest_settings(flags.fraction, flags.temperature)
        purpose = provenance.bank_purpose(origin, kept, segmenter.source, settings) | options
        owner.require(out, purpose)
        console.say_classes(vocabulary.classes)
        job = Harvesting(segmenter, query, [recipe])
        banks, failures = run_harvest(job, photographs, pool, folder, runner)
        bank = banks[recipe].without(leave_out) if leave_out else banks[recipe]
        owner.write(out, bank_bytes(bank, origin=origin, options=options), purpose)
        if failures:
            progress.mark_finished(folder)
        else:
            progress.remove_progress(folder)
    for failure in failures:
        console.report(f"{failure}. Repair or remove it, and run this again")
    console.say(
        f"Wrote {out}: {len(bank.concepts)} prototypes from {bank.images} of {len(pool)} images"
    )
    if failures:
        raise Exit(1)
