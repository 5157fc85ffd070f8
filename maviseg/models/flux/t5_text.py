"""FLUX's text side: T5 states for a prompt and for concepts, each computed once."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from maviseg.common.checks import require_choice, require_integer
from maviseg.models import hooks
from maviseg.models.fingerprints import weights_fingerprint
from maviseg.models.flux.t5_encoder import StreamedT5

# There is no attention mask, so the padding is part of every vector. Of the FLUX.1 models, only
# schnell takes no guidance.
SCHNELL_LENGTH, GUIDED_LENGTH = 256, 512
_BARE_PIECE = "▁"


class T5Text:
    def __init__(self, pipeline: Any, pieces: str = "first", length: int | None = None) -> None:
        self._tokenizer, self._encoder = pipeline.tokenizer_2, pipeline.text_encoder_2
        if self._tokenizer is None or self._encoder is None:
            raise ValueError("the pipeline was loaded without T5 (text_encoder_2 and tokenizer_2)")
        self._averaging = require_choice("pieces", pieces, ("first", "mean")) == "mean"
        if length is None:
            length = (
                GUIDED_LENGTH if pipeline.transformer.config.guidance_embeds else SCHNELL_LENGTH
            )
        self.length = require_integer("text_length", length, 2, GUIDED_LENGTH)
        self._prompts: dict[str, Tensor] = {}
        self._concepts: dict[str, tuple[int, Tensor]] = {}  # first piece, and the concept's vector
        self._warned: set[object] = set()

    def fingerprint(self) -> str:
        return weights_fingerprint(self._encoder, lambda name: name.startswith("encoder."))

    def _ids(self, text: str) -> tuple[Tensor, int]:
        """Padded, and how many of them are the text's own pieces."""
        options = {"padding": "max_length", "max_length": self.length, "truncation": True}
        tokens = self._tokenizer(text, return_tensors="pt", **options)
        return tokens.input_ids[0], max(int(tokens.attention_mask.sum()) - 1, 1)

    def _states(self, texts: list[tuple[Tensor, int]]) -> list[Tensor]:
        encoder = self._encoder
        if isinstance(encoder, StreamedT5):
            return encoder(texts)
        device = hooks.execution_device(encoder)
        with hooks.offloaded_afterwards(encoder), torch.no_grad():
            # One at a time, so that a concept's vector never depends on the batch that it met.
            return [encoder(ids[None].to(device))[0][0, :kept].cpu() for ids, kept in texts]

    def encode(self, prompt: str | None, concepts: Sequence[str]) -> None:
        """Encodes all that is new, in one visit to the encoder."""
        new = {concept: self._ids(concept) for concept in concepts if concept not in self._concepts}
        prompts = [] if prompt is None or prompt in self._prompts else [prompt]
        texts = [*new.values(), *((self._ids(each)[0], self.length) for each in prompts)]
        states = self._states(texts) if texts else []
        for (concept, (ids, _)), pieces in zip(new.items(), states, strict=False):
            vector = pieces.float().mean(0) if self._averaging else pieces[0].float()
            self._concepts[concept] = int(ids[0]), vector
        if prompts:
            self._prompts[prompts[0]] = states[-1][None]
        if not self._averaging:
            self._warn_of_first_pieces(concepts)

    def embed_prompt(self, prompt: str) -> Tensor:
        self.encode(prompt, [])
        return self._prompts[prompt]

    def embed(self, prompt: str | None, concepts: Sequence[str]) -> tuple[Tensor | None, Tensor]:
        """The prompt's 1×length×w states, and the concepts' 1×K×w vectors."""
        self.encode(prompt, concepts)
        vectors = torch.stack([self._concepts[concept][1] for concept in concepts])[None]
        return None if prompt is None else self._prompts[prompt], vectors

    def _warn_of_first_pieces(self, concepts: Sequence[str]) -> None:
        advice = (
            'FLUX reads only the first piece; try another word, or --pieces mean (pieces="mean")'
        )
        bare = self._tokenizer.convert_tokens_to_ids(_BARE_PIECE)
        owners: dict[int, str] = {}
        blank = [
            name
            for name in concepts
            if self._concepts[name][0] == bare and name not in self._warned
        ]
        if blank:
            self._warned.update(blank)
            names = ", ".join(map(repr, blank))
            warnings.warn(
                f"T5's first piece of {names} is the bare {_BARE_PIECE}, with no letter. {advice}",
                stacklevel=2,
            )
        for concept in concepts:
            piece = self._concepts[concept][0]
            owner = owners.setdefault(piece, concept)
            if piece != bare and owner != concept and (owner, concept) not in self._warned:
                self._warned.add((owner, concept))
                warnings.warn(
                    f"{owner!r} and {concept!r} begin with the same token. {advice}", stacklevel=2
                )
