"""Puts `refine_maps` and `upsample_labels` behind a model that maviseg knows nothing about.

    python examples/behind_segformer.py nvidia/segformer-b0-finetuned-ade-512-512 photo.jpg mask.png

It has run only with random weights, so it shows the calls and claims no gain for this model.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from transformers import SegformerForSemanticSegmentation

import maviseg

MEAN, DEVIATION = torch.tensor([0.485, 0.456, 0.406]), torch.tensor([0.229, 0.224, 0.225])


@torch.no_grad()
def segment(model: SegformerForSemanticSegmentation, photo: Image.Image) -> torch.Tensor:
    pixels = (torch.tensor(np.array(photo.resize((512, 512)))) / 255 - MEAN) / DEVIATION
    outputs = model(pixels.permute(2, 0, 1)[None], output_hidden_states=True)
    # The logits are K × 128 × 128, and the second stage's features d × 64 × 64.
    refined = maviseg.refine_maps(outputs.logits[0], outputs.hidden_states[1][0])
    return maviseg.upsample_labels(refined, photo)


def main(model_name: str, photograph: str, mask: str) -> None:
    model = SegformerForSemanticSegmentation.from_pretrained(model_name, use_safetensors=True)
    labels = segment(model, ImageOps.exif_transpose(Image.open(photograph)).convert("RGB"))
    with Path(mask).open("xb") as file:
        Image.fromarray(labels.numpy().astype(np.uint8)).save(file, "PNG")
    print(", ".join(model.config.id2label[label] for label in labels.unique().tolist()))


if __name__ == "__main__":
    main(*sys.argv[1:])
