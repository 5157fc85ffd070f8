"""The read-out in place of DenseCRF, behind a supervised model.

    python examples/instead_of_densecrf.py MODEL photo.jpg mask.png

MODEL is a hub id or a folder, such as nvidia/segformer-b0-finetuned-ade-512-512. The example has
run only with random weights; docs/reference/accuracy.md has measurements behind another model.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from transformers import AutoModelForSemanticSegmentation

import maviseg

MEAN, DEVIATION = torch.tensor([0.485, 0.456, 0.406]), torch.tensor([0.229, 0.224, 0.225])
SIDE = 512


@torch.no_grad()
def segment(model: torch.nn.Module, photo: Image.Image) -> torch.Tensor:
    fitted, letterbox = ImageOps.contain(photo, (SIDE, SIDE)), torch.zeros(SIDE, SIDE, 3)
    width, height = fitted.size
    letterbox[:height, :width] = (torch.tensor(np.array(fitted)) / 255 - MEAN) / DEVIATION
    logits = model(letterbox.permute(2, 0, 1)[None]).logits[0]
    box = 0, 0, width / SIDE, height / SIDE
    return maviseg.upsample_labels(logits, photo, logits=True, box=box)


def main(model_name: str, photograph: str, mask: str) -> None:
    model = AutoModelForSemanticSegmentation.from_pretrained(model_name, use_safetensors=True)
    labels = segment(model, ImageOps.exif_transpose(Image.open(photograph)).convert("RGB"))
    with Path(mask).open("xb") as file:
        Image.fromarray(labels.numpy().astype(np.uint16)).save(file, "PNG")
    print(", ".join(model.config.id2label[label] for label in labels.unique().tolist()))


if __name__ == "__main__":
    main(*sys.argv[1:])
