"""Stores the VOC sample's activation maps as captures: python -m bench.store_cams FOLDER

They stand for an outside method, which `maviseg evaluate --captures FOLDER` then scores.
"""

import sys
from pathlib import Path

import torch

import maviseg
from bench import voc_sample


def store(folder, count=None):
    for photograph in voc_sample.photographs("val", count):
        planes, labels = voc_sample.activation_maps(photograph)
        scores, features = (torch.flatten(each, 1).T for each in (planes, photograph.features))
        names, grid = [voc_sample.VOC.classes[label] for label in labels], tuple(planes.shape[1:])
        maviseg.Capture(scores, features, grid, names).save(
            folder / f"{photograph.name}.safetensors"
        )


if __name__ == "__main__":
    store(Path(sys.argv[1]))
