"""`refine_maps` on a noisy map: DINOv2's attention to the main subject becomes a soft cut-out.

python examples/noisy_maps.py facebook/dinov2-small photo.jpg cutout.png
"""

import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from transformers import Dinov2Model

import maviseg

MEAN, DEVIATION = torch.tensor([0.485, 0.456, 0.406]), torch.tensor([0.229, 0.224, 0.225])
GRID = 32


@torch.no_grad()
def noisy_maps(model: Dinov2Model, photo: Image.Image) -> tuple[torch.Tensor, torch.Tensor]:
    """2×h×w scores, for the background and the subject, and d×h×w features."""
    side = GRID * model.config.patch_size
    pixels = (torch.tensor(np.array(photo.resize((side, side)))) / 255 - MEAN) / DEVIATION
    outputs = model(pixels.permute(2, 0, 1)[None], output_attentions=True)
    attention = outputs.attentions[-1][0, :, 0, 1:].mean(0).view(GRID, GRID)
    scores = torch.stack([attention.mean().expand_as(attention), attention]).log()
    return scores, outputs.last_hidden_state[0, 1:].T.unflatten(1, (GRID, GRID))


def main(model_name: str, photograph: str, cutout: str) -> None:
    model = Dinov2Model.from_pretrained(
        model_name, attn_implementation="eager", use_safetensors=True
    ).float()
    photo = ImageOps.exif_transpose(Image.open(photograph)).convert("RGB")
    refined = maviseg.refine_maps(*noisy_maps(model, photo))
    (subject,) = maviseg.upsample_probabilities(refined, photo, classes=[1])
    photo.putalpha(Image.fromarray((255 * subject).round().byte().numpy()))
    with Path(cutout).open("xb") as file:
        photo.save(file, "PNG")


if __name__ == "__main__":
    main(*sys.argv[1:])
