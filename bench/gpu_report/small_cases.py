"""What compute-sanitizer watches: every kernel, at sizes that fill no tile."""

import torch

import maviseg

FINISHED = "The small cases have all run."


def run(_):
    torch.manual_seed(0)
    scores, features, bank = torch.randn(2, 77, 5), torch.randn(2, 77, 48), torch.randn(5, 48)
    features[:, 40:] = features[:, :1]  # ties, and a token that many have as their neighbour
    inputs = scores.cuda(), features.half().cuda(), bank.cuda()
    maps = maviseg.refine(*inputs, neighbors=20, backend="triton").mT.unflatten(2, (7, 11))
    pixels = torch.randint(256, (2, 23, 37, 3), dtype=torch.uint8).cuda()
    for mode in ({}, {"edges": False}, {"logits": True}):
        maviseg.upsample_probabilities(maps, pixels, backend="triton", **mode)
    torch.cuda.synchronize()
    print(FINISHED)
