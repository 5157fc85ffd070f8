"""Loading only those parts of FLUX that its capture runs."""

import functools
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import torch

from maviseg.models.denoising import skeletons, vae
from maviseg.models.denoising.denoiser import PaperLayers, choose_layers
from maviseg.models.flux import modulation
from maviseg.models.flux.single_file import FluxFile
from maviseg.models.flux.t5_encoder import StreamedT5
from maviseg.models.loading import hub
from maviseg.models.loading.checkpoints import DIFFUSERS, TRANSFORMERS, Weights
from maviseg.models.loading.loader import Loader
from maviseg.models.loading.placement import Placement

PAPER_LAYERS = PaperLayers(tuple(range(10, 19)), 19, "FLUX.1-schnell")


def flux_skeleton(config: dict[str, Any], layers: Sequence[int]) -> Any:
    """On the meta device, with only what runs up to the last layer read."""
    import diffusers

    with torch.device("meta"):
        cut = {"num_layers": max(layers) + 1, "num_single_layers": 0}
        transformer = diffusers.FluxTransformer2DModel.from_config(config | cut).eval()
    transformer.norm_out = transformer.proj_out = None
    return transformer


def fill_flux(
    transformer: Any, weights: Weights, place: Placement, sigmas: Sequence[float]
) -> None:
    """The noise levels fix each block's modulation, so the weights that make it are dropped."""
    # The embedders behind this have their weights by the time of the first block.
    inputs = functools.cache(lambda: modulation.conditioning(transformer, sigmas))

    def fix_modulation(block: Any) -> None:
        for norm in (block.norm1, block.norm1_context):
            norm.linear = modulation.FixedModulation(norm.linear, inputs())

    skeletons.fill_transformer(transformer, weights, place, fix_modulation)


def load_pipeline(
    loader: Loader, layers: Sequence[int] | None, sigmas: Sequence[float], file: str | None
) -> tuple[Any, list[int]]:
    """With the layers to read. `file` holds a transformer, in place of the repository's."""
    import transformers

    config = loader.repository.read_json("transformer/config.json")
    loader.want_weights("vae", DIFFUSERS)
    loader.want_weights("text_encoder_2", TRANSFORMERS)
    loader.want_tokenizer("tokenizer_2")
    single = None
    if file:
        path, commit = hub.single_file(file)
        single, loader.name = FluxFile(path), path.name
        loader.commits["transformer_revision"] = commit
    if single:
        config["guidance_embeds"] = any("guidance_embedder" in name for name in single.names())
    layers = choose_layers(PAPER_LAYERS, layers, config, config["num_layers"])
    transformer = flux_skeleton(config, layers)
    if single:
        single.require_readable(transformer.state_dict())
    else:
        loader.want_weights("transformer", DIFFUSERS, transformer)
    loader.fetch()

    t5 = transformers.T5Config.from_dict(loader.repository.read_json("text_encoder_2/config.json"))
    pipeline = SimpleNamespace(
        text_encoder_2=StreamedT5(t5, loader.weights("text_encoder_2"), loader.place.device),
        tokenizer_2=loader.tokenizer(transformers.T5Tokenizer, "tokenizer_2"),
        vae=vae.load_encoder(loader),
        transformer=transformer,
    )
    fill_flux(transformer, single or loader.weights("transformer"), loader.place, sigmas)
    return pipeline, layers
