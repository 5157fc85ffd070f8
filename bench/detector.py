"""Masks by words beside the usual alternative: python -m bench.detector [--count 45]

The peer is OWL-ViT's boxes, cut out by SAM ViT-B. Each side runs in a process of its own, in this
processor's quicker precision, with its words encoded once. The peer is shown at its best threshold.
"""

import argparse
import functools
import itertools
import multiprocessing
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

import torch
from torch.nn import functional

import maviseg
from bench import words
from bench.clicks import SAM, SAM_SIDE
from bench.tables import markdown
from maviseg.io import images
from maviseg.models.dino import IMAGENET_STATISTICS
from maviseg.models.loading.fusing import fuse_linears
from maviseg.models.loading.placement import default_cpu_dtype
from maviseg.models.pixels import normalised_pixels

OWL, OWL_SIDE = "google/owlvit-base-patch32", 768
OWL_STATISTICS = {"image_mean": (0.4815, 0.4578, 0.4082), "image_std": (0.2686, 0.2613, 0.2758)}
THRESHOLDS, MOST_BOXES = (0.1, 0.15, 0.2, 0.25), 20


class DetectorAndSam:
    @torch.no_grad()
    def __init__(self, names):
        import transformers

        self.dtype = default_cpu_dtype()
        self.owl = transformers.OwlViTForObjectDetection.from_pretrained(OWL, dtype=self.dtype)
        self.sam = transformers.SamModel.from_pretrained(SAM)
        self.sam.vision_encoder.to(self.dtype)
        text = transformers.AutoTokenizer.from_pretrained(OWL)(
            [f"a photo of a {name}" for name in names], padding="max_length", return_tensors="pt"
        )
        owl = self.owl.owlvit
        self.queries = owl.text_projection(owl.text_model(**text).pooler_output)[None]
        for tower in (owl.vision_model, self.sam.vision_encoder):  # as our own models are
            fuse_linears(tower)

    def boxes(self, image):
        """The least confident first, so that the others are painted over them."""
        pixels = normalised_pixels(image, (OWL_SIDE, OWL_SIDE), OWL_STATISTICS).to(self.dtype)
        grid = self.owl.image_embedder(pixels)[0]
        tokens = grid.flatten(1, 2)
        logits = self.owl.class_predictor(tokens, self.queries)[0][0].float()
        confidences, labels = logits.sigmoid().max(1)
        kept = confidences.topk(MOST_BOXES).indices.flip(0)
        kept = kept[confidences[kept] > min(THRESHOLDS)]
        centres, sides = self.owl.box_predictor(tokens, grid)[0, kept].float().chunk(2, 1)
        corners = torch.cat([centres - sides / 2, centres + sides / 2], 1)
        return corners, labels[kept] + 1, confidences[kept]

    def cut_out(self, image, corners):
        width, height = (round(SAM_SIDE * side / max(image.size)) for side in image.size)
        pixels = normalised_pixels(image, (width, height), IMAGENET_STATISTICS)
        pixels = functional.pad(pixels, (0, SAM_SIDE - width, 0, SAM_SIDE - height))
        logits = self.sam(
            image_embeddings=self.sam.get_image_embeddings(pixels.to(self.dtype)).float(),
            input_boxes=(corners * torch.tensor([width, height] * 2))[None],
            multimask_output=False,
        ).pred_masks[0]
        logits = functional.interpolate(logits, SAM_SIDE, mode="bilinear")[..., :height, :width]
        return functional.interpolate(logits, image.size[::-1], mode="bilinear")[:, 0] > 0

    @torch.no_grad()
    def __call__(self, image):
        """The labels at each threshold."""
        corners, labels, confidences = self.boxes(image)
        masks = self.cut_out(image, corners) if len(corners) else []
        found = torch.zeros(len(THRESHOLDS), *image.size[::-1], dtype=torch.uint8)
        for mask, label, confidence in zip(masks, labels, confidences, strict=True):
            found[: sum(confidence > each for each in THRESHOLDS), mask] = int(label)
        return dict(zip(THRESHOLDS, found.numpy(), strict=True))


def _ours(segmenter, image):
    return {None: segmenter(image, words.VOC_WORDS).labels}


def measure(is_peer, listing, count):
    truths = dict(itertools.islice(words.voc(listing).items(), count))
    ours = functools.partial(_ours, maviseg.Segmenter())
    segment, masks, seconds = DetectorAndSam(words.VOC_WORDS) if is_peer else ours, {}, []
    for path in truths:
        start = time.perf_counter()
        for threshold, labels in segment(images.read_image(path)).items():
            masks.setdefault(threshold, {})[path] = labels
        seconds.append(time.perf_counter() - start)
    scores = {
        key: words.miou(each, truths, len(words.VOC_WORDS) + 1) for key, each in masks.items()
    }
    best = max(scores, key=scores.get)
    return {
        "method": f"OWL-ViT and SAM, at {best}" if is_peer else "maviseg",
        "a photograph": f"{statistics.median(seconds):.2f} s",
        "peak memory": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB",
        "mIoU": f"{scores[best]:.1f}",
    }


def _in_its_own_process(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(measure, *arguments).result()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--list", default="extra", help="A list in ImageSets/Segmentation.")
    parser.add_argument("--count", type=int, help="Only the first so many photographs.")
    given = parser.parse_args()
    rows = [_in_its_own_process(is_peer, given.list, given.count) for is_peer in (False, True)]
    print(*markdown(rows), sep="\n")
