"""Objects by words, beside a detector with SAM: python -m bench.objects [TABLE ...]

The peer is OWL-ViT's boxes, cut out by SAM 2.1. It has all of our tuning: the same precision,
decoder, second pass and outlines. It is shown at its best threshold, and timed in turn with us.
Settings were chosen on VOC's `val` list and on `coco50`.
"""

import argparse
import json
import multiprocessing
import resource
import time
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch

import maviseg
from bench import words
from bench.tables import markdown
from maviseg.common.defaults import MIN_SCORE
from maviseg.core.objects import Objects
from maviseg.evaluation import layouts, mask_ap
from maviseg.evaluation.benchmarks import benchmark_named
from maviseg.io import images
from maviseg.objects.by_detector import detected
from maviseg.objects.candidates import leads_of, votes_of
from maviseg.objects.models import ObjectModels, Sight
from maviseg.objects.painting import painted
from tests.support import data_path

OURS, PEER, PIECES = "`--objects`", "The peer", "Without `--objects`"
THRESHOLDS, TIMED_THRESHOLD = (0.15, 0.2, 0.25, 0.3, 0.35, 0.4), 0.3


def judged(sight, photograph, names, least, scores=None):
    """With no `scores` to judge by, this is the peer."""
    planes = (
        torch.zeros(len(names) + 1, 1, 1)
        if scores is None
        else torch.tensor(scores).permute(2, 0, 1)
    )
    asked = {label: [name] for label, name in enumerate(names, 1)}
    weight = {"judge_weight": 0} if scores is None else {}
    found = detected(sight, asked, votes_of(leads_of(planes)), least, **weight)
    return painted(found, ["background", *names], photograph, ())


def labels_of(objects, names, shape, least):
    labels = np.zeros(shape, np.uint8)
    for each in Objects(shape, [o for o in objects if o.score >= least]).bottom_up():
        labels[each.window][each.inside] = names.index(each.name) + 1
    return labels


def every_way(segmenter, path, names, least, seconds):
    """Each row's objects in one photograph. `least` is the score that they are asked for."""
    photograph = images.read_photograph(path)
    start = time.perf_counter()
    found = {OURS: segmenter(photograph.image, names, objects=True, min_score=least).objects}
    middle = time.perf_counter()
    sight = Sight(segmenter.object_models, photograph.image)
    timed = judged(sight, photograph, names, least and TIMED_THRESHOLD)
    labels_of(timed, names, photograph.image.size[::-1], 0)
    seconds.append((middle - start, time.perf_counter() - middle))
    found[PEER] = judged(sight, photograph, names, min(THRESHOLDS)) if least else timed
    ready = segmenter.open(photograph)
    plain, rough = ready(names), ready(names, iterations=0, edges=False)
    found[PIECES] = plain.without_specks().objects
    for title, result in {
        "Judged by raw scores": rough,
        "Judged by diffused scores": plain,
    }.items():
        found[title] = judged(sight, photograph, names, least, result.scores)
    return found


def _times(seconds):
    ours, peer = np.transpose(seconds[1:])  # the first loads the models
    return {
        row: {"median": f"{np.median(own):.2f} s", "mean": f"{own.mean():.2f} s"}
        for row, own in ((OURS, ours), (PEER, peer))
    }


def voc(listing):
    segmenter, truths, names = maviseg.Segmenter(), words.voc(listing), words.VOC_WORDS
    masks, seconds = defaultdict(lambda: defaultdict(dict)), []
    for path, truth in truths.items():
        for row, objects in every_way(segmenter, path, names, MIN_SCORE, seconds).items():
            for least in THRESHOLDS if row == PEER else [0]:
                masks[row][least][path] = labels_of(objects, names, truth.shape, least)
    for row, by_threshold in masks.items():
        best, least = max((words.miou(m, truths, 21), t) for t, m in by_threshold.items())
        own = {"mIoU": f"{best:.1f}", "threshold": least or ""}
        yield {f"VOC's `{listing}`": row, **own, **_times(seconds).get(row, {})}


def mask_aps(find):
    """On `coco50`, for each row that find(photograph's path, names) gives objects for."""
    folder, benchmark = data_path("datasets/coco50"), benchmark_named("coco-object")
    book = json.loads((folder / "annotations/instances_val2017.json").read_text())
    ids = {each["name"]: each["id"] for each in book["categories"]}
    kept = defaultdict(list)
    for sample in layouts.open_dataset(benchmark, folder).samples:
        shape = sample.native_ids().shape
        true = mask_ap.entries(sample.objects(), shape)
        for row, objects in find(sample.image, list(ids)).items():
            found = mask_ap.entries(((ids[each.name], each) for each in objects), shape)
            kept[row].append({"true": true, "found": found})
    return {
        row: {key: f"{100 * value:.1f}" for key, value in mask_ap.mask_ap(entries).items()}
        for row, entries in kept.items()
    }


def coco(_):
    segmenter, seconds = maviseg.Segmenter(), []
    for row, figures in mask_aps(lambda *asked: every_way(segmenter, *asked, 0, seconds)).items():
        yield {"`coco50`": row, **figures, **_times(seconds).get(row, {})}


def _peak(row, paths):
    segmenter, models = maviseg.Segmenter(objects=True), ObjectModels()
    for photograph in map(images.read_photograph, paths):
        if row == OURS:
            segmenter(photograph.image, words.VOC_WORDS)
        else:
            judged(Sight(models, photograph.image), photograph, words.VOC_WORDS, TIMED_THRESHOLD)
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"


def memory(listing):
    """Each in a process of its own, on ten photographs."""
    for row in OURS, PEER:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            peak = process.submit(_peak, row, list(words.voc(listing))[:10]).result()
        yield {"method": row, "peak memory": peak}


def camvid(_):
    (truths, names), examples = words.camvid("rest"), words.camvid("examples")[0]
    learner = maviseg.Segmenter(resolution=(672, 504))
    bank = maviseg.harvest(list(examples), learner, names, masks=list(examples.values()))
    by_words, by_examples = maviseg.Segmenter(background=False), maviseg.Segmenter(bank=bank)
    for title, segmenter, asked in ("by words", by_words, names), ("examples", by_examples, None):
        masks = {OURS: {}, PIECES: {}}
        for path in truths:
            ready = segmenter.open(images.read_photograph(path))
            for row, own in masks.items():
                own[path] = ready(asked, objects=row == OURS).labels
        mious = {row: f"{words.miou(own, truths, len(names)):.1f}" for row, own in masks.items()}
        yield {"CamVid's `rest`": title, **mious}


def languages(listing):
    yield from words.languages(listing, {"objects": True})


if __name__ == "__main__":
    tables = {each.__name__: each for each in (memory, voc, coco, camvid, languages)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"Of {', '.join(tables)}; by default all.")
    parser.add_argument("--list", default="extra", help="A list in ImageSets/Segmentation.")
    given = parser.parse_args()
    warnings.filterwarnings("ignore", ".*no (pixels|examples)")  # no example shows a fence
    for name in given.tables or tables:
        print(*markdown(list(tables[name](given.list))), "", sep="\n", flush=True)
