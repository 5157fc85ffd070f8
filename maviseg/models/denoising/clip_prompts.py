"""Concepts as prompts for the CLIP text encoders of Stable Diffusion."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from maviseg.models import hooks
from maviseg.models.loading.checkpoints import TRANSFORMERS
from maviseg.models.loading.loader import Loader

Spans = list[tuple[int, int]]  # each concept's text columns, as [start, stop)


class Encoded(NamedTuple):
    last: Tensor
    penultimate: Tensor
    pooled: Tensor | None  # projected; None from an encoder without a projection


def want_encoders(loader: Loader, suffixes: Iterable[str]) -> None:
    for suffix in suffixes:
        loader.want_weights(f"text_encoder{suffix}", TRANSFORMERS)
        loader.want_tokenizer(f"tokenizer{suffix}")


def load_encoders(loader: Loader, projections: Mapping[str, bool]) -> dict[str, Any]:
    """By their names in a pipeline. `projections` says for each suffix whether it has one."""
    from transformers import CLIPTextModel, CLIPTextModelWithProjection, CLIPTokenizer

    parts = {}
    for suffix, projected in projections.items():
        kind = CLIPTextModelWithProjection if projected else CLIPTextModel
        parts[f"text_encoder{suffix}"] = loader.model(kind, f"text_encoder{suffix}")
        parts[f"tokenizer{suffix}"] = loader.tokenizer(CLIPTokenizer, f"tokenizer{suffix}")
    return parts


def split_into_prompts(
    tokenizer: Any, words: Sequence[str], length: int
) -> list[tuple[str, Spans]]:
    """The words joined by spaces, in as few prompts of `length` tokens as hold them."""
    groups: list[tuple[list[str], Spans]] = [([], [])]
    for word in words:
        count = len(tokenizer(word, add_special_tokens=False).input_ids)
        if not 0 < count <= length - 2:
            raise ValueError(f"concept {word!r} has {count} tokens; 1 to {length - 2} fit")
        start = groups[-1][1][-1][1] if groups[-1][1] else 1
        if start + count > length - 1:
            groups.append(([], []))
            start = 1
        groups[-1][0].append(word)
        groups[-1][1].append((start, start + count))
    if len(groups) > 1:
        warnings.warn(
            f"the concepts fill {len(groups)} prompts. Each takes its own passes, and scores "
            "from different prompts are only roughly comparable",
            stacklevel=2,
        )
    return [(" ".join(group), spans) for group, spans in groups]


def encode(tokenizer: Any, encoder: Any, text: str) -> Encoded:
    options = {"padding": "max_length", "max_length": encoder.config.max_position_embeddings}
    ids = tokenizer(text, return_tensors="pt", truncation=True, **options).input_ids
    with hooks.block_outputs(encoder) as states, hooks.offloaded_afterwards(encoder):
        output = encoder(ids.to(hooks.execution_device(encoder)))
    pooled = output.text_embeds.cpu() if "text_embeds" in output else None
    return Encoded(output.last_hidden_state.cpu(), states[-2].cpu(), pooled)
