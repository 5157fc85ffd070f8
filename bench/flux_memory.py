"""The memory of a FLUX capture at real width and depth.

    python -m bench.flux_memory                  counts a 1024 × 1024 capture on the meta device
    python -m bench.flux_memory --run LAYOUT     measures one on the CPU, with random weights

LAYOUT is a copy of FLUX.1-schnell's repository without its weights. The run writes 23 GB.
"""

import argparse
import json
import shutil
import tempfile
import time
import weakref
from pathlib import Path
from unittest import mock

import torch
from safetensors.torch import save_file
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import maviseg
from bench.flux_models import LAYERS, SCHNELL, loaded_capture
from bench.memory import peak_extra_bytes
from maviseg.cli.demo import ASSETS
from maviseg.models.flux.parts import flux_skeleton


class LiveBytes(TorchDispatchMode):
    """Follows every tensor that is made, until it is freed."""

    def __init__(self):
        super().__init__()
        self.held, self.peak, self._seen = 0, 0, set()

    def _free(self, key, size):
        self._seen.remove(key)
        self.held -= size

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **kwargs or {})
        for tensor in filter(torch.is_tensor, tree_leaves(result) if not op.is_view else []):
            if (key := id(storage := tensor.untyped_storage())) not in self._seen:
                self._seen.add(key)
                self.held += storage.nbytes()
                weakref.finalize(storage, self._free, key, storage.nbytes())
        self.peak = max(self.peak, self.held)
        return result


@torch.no_grad()
def counted_bytes(storage):
    """What stays on the device, and the peak of a capture. Attention is taken to be fused."""
    fused = mock.patch.object(
        torch.nn.functional,
        "scaled_dot_product_attention",
        lambda query=None, *_, **__: query.clone(),
    )
    with LiveBytes() as live, fused:
        capture = loaded_capture(torch.device("meta"), storage)
        held, live.peak = live.held, 0
        capture()
    return held, live.peak


def write_random_weights(layout, folder):
    import diffusers
    import transformers

    shutil.copytree(layout, folder, copy_function=shutil.copyfile, dirs_exist_ok=True)
    for part in [folder, *folder.iterdir()]:
        part.chmod(0o755)
    vae = diffusers.AutoencoderKL.from_config(diffusers.AutoencoderKL.load_config(folder / "vae"))
    vae.save_pretrained(folder / "vae")
    with torch.device("meta"):
        t5 = transformers.T5EncoderModel(
            transformers.T5Config.from_pretrained(folder / "text_encoder_2")
        )
    noise = (0.01 * torch.randn(2**27 + 2**20)).bfloat16()
    for part, model in (
        ("text_encoder_2", t5),
        ("transformer", flux_skeleton(SCHNELL, LAYERS)),
    ):
        (index,) = (folder / part).glob("*.index.json")
        shards, state = json.loads(index.read_text())["weight_map"], model.state_dict()
        for shard in {shards[name] for name in state.keys() & shards.keys()}:
            names = [name for name in state if shards.get(name) == shard]
            arrays = {
                name: noise[n : n + state[name].numel()].view(state[name].shape).clone()
                for n, name in enumerate(names)
            }
            save_file(arrays, folder / part / shard)


def measure(folder, dtype, resolution):
    def capture():
        segmenter = maviseg.Segmenter(
            folder, device="cpu", dtype=dtype, resolution=resolution, sigmas=[0.5]
        )
        assert segmenter.capture(ASSETS / "demo.jpg", ["dog", "cat"]).scores.isfinite().all()

    start = time.perf_counter()
    peak = peak_extra_bytes(capture)
    print(
        f"{dtype}, {resolution} × {resolution}: peak {peak / 1e9:.2f} GB, "
        f"{time.perf_counter() - start:.0f} s",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", type=Path, metavar="LAYOUT")
    parser.add_argument("--resolution", type=int, default=256)
    arguments = parser.parse_args()
    if arguments.run:
        with (
            tempfile.TemporaryDirectory() as scratch,
            mock.patch.dict("os.environ", MAVISEG_CACHE_DIR=scratch),
        ):
            write_random_weights(arguments.run, Path(scratch, "flux"))
            for name in ("bfloat16", "float8"):  # the second finds T5's vectors on disk
                measure(Path(scratch, "flux"), name, arguments.resolution)
    else:
        for kept_as in (torch.bfloat16, torch.float8_e4m3fn):
            print(
                "{}: {:.2f} GB held, {:.2f} GB at the peak".format(
                    kept_as, *(n / 1e9 for n in counted_bytes(kept_as))
                )
            )
