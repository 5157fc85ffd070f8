"""FLUX's text side: T5 states for a prompt and for concepts, each computed once."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from maviseg.capture import hooks

# Schnell's length. There is no attention mask, so the padding is part of every vector.
SEQUENCE_LENGTH = 256


class T5Text:
    """An encoder that rests on the CPU goes to the GPU `visit` while it works, if it fits."""

    def __init__(self, pipeline: Any, visit: torch.device | None = None) -> None:
        self._tokenizer, self._encoder = pipeline.tokenizer_2, pipeline.text_encoder_2
        if self._tokenizer is None or self._encoder is None:
            raise ValueError("the pipeline was loaded without T5 (text_encoder_2 and tokenizer_2)")
        self._visit = visit
        self._prompts: dict[str, Tensor] = {}
        self._concepts: dict[str, tuple[int, Tensor]] = {}  # first token, and its state
        self._warned: set[tuple[str, str]] = set()

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        encoder, gpu = self._encoder, self._visit
        with contextlib.ExitStack() as stack, hooks.offloaded_afterwards(encoder), torch.no_grad():
            if gpu is not None and gpu.type == "cuda":
                torch.cuda.empty_cache()
                if torch.cuda.mem_get_info(gpu)[0] > 1.2 * encoder.get_memory_footprint():
                    stack.callback(torch.cuda.empty_cache)
                    stack.callback(encoder.to, "cpu")
                    encoder.to(gpu)
            yield

    def _encode(self, texts: Sequence[str]) -> tuple[Tensor, Tensor]:
        options = {"padding": "max_length", "max_length": SEQUENCE_LENGTH, "truncation": True}
        ids = self._tokenizer(list(texts), return_tensors="pt", **options).input_ids
        return ids, self._encoder(ids.to(hooks.execution_device(self._encoder)))[0].cpu()

    def embed(self, prompt: str | None, concepts: Sequence[str]) -> tuple[Tensor | None, Tensor]:
        """The prompt's 1×256×w states, and the 1×K×w states of the concepts' first tokens."""
        new = [concept for concept in concepts if concept not in self._concepts]
        new_prompt = prompt is not None and prompt not in self._prompts
        with self._working() if new or new_prompt else contextlib.nullcontext():
            if prompt is not None and new_prompt:
                self._prompts[prompt] = self._encode([prompt])[1]
            # One at a time, so that a concept's vector never depends on the batch that it met.
            for concept in new:
                ids, states = self._encode([concept])
                self._concepts[concept] = int(ids[0, 0]), states[0, 0].clone()
        self._warn_of_shared_tokens(concepts)
        states = torch.stack([self._concepts[concept][1] for concept in concepts])[None]
        return None if prompt is None else self._prompts[prompt], states

    def _warn_of_shared_tokens(self, concepts: Sequence[str]) -> None:
        owners: dict[int, str] = {}
        for concept in concepts:
            owner = owners.setdefault(self._concepts[concept][0], concept)
            if owner != concept and (owner, concept) not in self._warned:
                self._warned.add((owner, concept))
                warnings.warn(
                    f"{owner!r} and {concept!r} begin with the same token. FLUX reads only a "
                    "concept's first token, so it may confuse them; try another word",
                    stacklevel=2,
                )
