"""For code that drives FLUX itself: one pass, or capturing while a pipeline generates."""

import contextlib
import copy
import weakref
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from maviseg.capture.capture import Capture
from maviseg.common.checks import require_choice
from maviseg.core.vocabulary import Concepts, Vocabulary
from maviseg.models import fingerprints, hooks
from maviseg.models.denoising.denoiser import LayerMeans, choose_layers, describe_transformer
from maviseg.models.flux.concept_stream import SCORE_RULES, ConceptStream
from maviseg.models.flux.forward_pass import concept_attention
from maviseg.models.flux.parts import PAPER_LAYERS
from maviseg.models.flux.t5_text import T5Text

__all__ = ["concept_attention", "record"]

# For each transformer, its last source and what that was made from.
_sources: weakref.WeakKeyDictionary[Any, tuple[object, dict[str, Any]]] = (
    weakref.WeakKeyDictionary()
)


def _source_of(pipeline: Any, text: T5Text, layers: list[int], features: str) -> dict[str, Any]:
    """Reading every weight takes longer than a picture, so it is done only when they change."""
    parts = transformer, _, _ = pipeline.transformer, pipeline.vae, pipeline.text_encoder_2
    state = list(map(fingerprints.glance_at, parts)), layers, features
    if transformer not in _sources or _sources[transformer][0] != state:
        source = describe_transformer("flux", pipeline, layers, features, [text.fingerprint()])
        _sources[transformer] = state, source
    return copy.deepcopy(_sources[transformer][1])


@contextlib.contextmanager
def record(
    pipeline: Any,
    concepts: Concepts,
    *,
    layers: Sequence[int] | None = None,
    steps: Collection[int] | None = None,
    readout: str = "dot",
    features: str = "attention",
    pieces: str = "first",
) -> Iterator[list[Capture]]:
    """Capture while a stock `FluxPipeline` generates once, without changing its image.

    Yields a list that, on leaving the block, holds a `Capture` for each image generated: the mean
    over the denoising `steps`, counted from 0, or over all of them.
    """
    transformer, vocabulary = hooks.uncompiled(pipeline.transformer), Vocabulary.of(concepts)
    if getattr(transformer, "is_cache_enabled", False):
        raise ValueError(
            "a step cache skips blocks; call pipeline.transformer.disable_cache() first"
        )
    layers = choose_layers(
        PAPER_LAYERS, layers, transformer.config, len(transformer.transformer_blocks)
    )
    text = T5Text(pipeline, pieces)
    source = _source_of(pipeline, text, layers, features)
    source["readout"] = require_choice("readout", readout, SCORE_RULES)
    means = LayerMeans()
    sigmas: list[float] = []
    grid: list[int] = []
    latents: list[Tensor] = []
    embeds = text.embed(None, vocabulary.words)[1]
    stream = ConceptStream(transformer, embeds, layers, readout, features, means)

    def begin_pass(_: tuple, kwargs: dict) -> None:
        sigma = float(kwargs["timestep"][0])
        if sigmas and sigma > sigmas[-1]:
            raise RuntimeError("record() captures one generation; open it again for the next")
        # The negative prompt's pass has the same latents. In bfloat16 two steps can share a level.
        negative = sigma in sigmas[-1:] and torch.equal(kwargs["hidden_states"], latents[0])
        stream.active = not negative and (steps is None or len(sigmas) in steps)
        if not negative:
            sigmas.append(sigma)
            latents[:] = [kwargs["hidden_states"].clone()]
        # Kontext's reference image follows the generated one, with a first coordinate of 1.
        ids = kwargs["img_ids"]
        grid[:] = (ids[ids[:, 0] == 0].amax(0)[1:] + 1).int().tolist()

    captures: list[Capture] = []
    with hooks.Hooks() as listener, torch.compiler.set_stance("force_eager"):
        listener.before(transformer, begin_pass)
        stream.attach(listener)
        yield captures
    source["sigmas"] = [s for step, s in enumerate(sigmas) if steps is None or step in steps]
    if not source["sigmas"]:
        raise RuntimeError(f"nothing was captured: the pipeline ran {len(sigmas)} steps")
    token = 2 * pipeline.vae_scale_factor
    rows, columns = grid
    details = (
        (rows, columns),
        vocabulary.words,
        source,
        (columns * token, rows * token),
        vocabulary.classes,
    )
    generated = (each[:, : rows * columns] for each in means.result()[None])
    captures += [Capture(s, x, *details) for s, x in zip(*generated, strict=True)]
