"""SigLIP's text side: a unit vector for each word, computed once and then kept on disk."""

import functools
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from maviseg.common import sources
from maviseg.io import files
from maviseg.models import fingerprints, hooks
from maviseg.models.loading import checkpoints
from maviseg.models.loading.loader import Loader
from maviseg.models.loading.quiet import quiet_loading
from maviseg.models.model import require_finite_output
from maviseg.models.text_cache import TextCache

# The default model's vectors for the built-in words, which would take a minute to compute.
BUNDLED = Path(__file__).parents[2] / "assets/word_vectors.safetensors"
BUNDLED_VERSION = 1
_WORTH_A_LINE = 50  # words


def _load_text_model(loader: Loader, tokenizer: Any) -> tuple[Any, Any]:
    """In float32 whatever the vision tower's dtype, so that one cache serves them all."""
    import transformers

    with quiet_loading(loader.repository.name, transformers):
        model = loader.model(transformers.SiglipTextModel, "", dtype=torch.float32)
        if tokenizer is None:
            tokenizer = loader.tokenizer(transformers.AutoTokenizer, "")
    return model, tokenizer


class TextTower:
    """A text model and its tokenizer. Those in files are loaded only once they are needed."""

    def __init__(
        self,
        load: Callable[[], tuple[Any, Any]] | None = None,
        identity: str | None = None,
        loaded: tuple[Any, Any] | None = None,
    ) -> None:
        """With an `identity`, which changes whenever the files do, results are kept on disk."""
        self._load, self._loaded = load, loaded
        self._cache = None if identity is None else TextCache("SigLIP", identity)

    @classmethod
    def in_files(cls, loader: Loader, tokenizer: Any) -> "TextTower":
        stored = [loader.repository.folder / "config.json", *loader.fetch()]
        # A tokenizer that we were handed has no files to be known by.
        identity = checkpoints.identity_of(stored) if tokenizer is None else None
        return cls(functools.partial(_load_text_model, loader, tokenizer), identity)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"_loaded": None} if self._load else {})

    def _parts(self) -> tuple[Any, Any]:
        if self._loaded is None:
            assert self._load is not None
            self._loaded = self._load()
        return self._loaded

    def fingerprint(self) -> str:
        def compute() -> str:
            return fingerprints.weights_fingerprint(self._parts()[0])

        return self._cache.fingerprint(compute) if self._cache else compute()

    def recall(self, sentences: tuple[str, ...]) -> Tensor | None:
        return self._cache.recall(sentences) if self._cache else None

    def token_ids(self, word: str, sentences: tuple[str, ...]) -> Tensor:
        """As in training: padded on the right to the full length, with no attention mask."""
        model, tokenizer = self._parts()
        length = model.config.max_position_embeddings
        rows = tokenizer(list(sentences), truncation=False, verbose=False).input_ids
        if (longest := max(map(len, rows))) > length:
            shown = repr(word if len(word) <= 60 else f"{word[:57]}...")
            raise ValueError(
                f"{shown} is too long: in a sentence it makes {longest} tokens, and SigLIP reads "
                f"{length}. Name the thing in a few words"
            )
        return torch.tensor([row + [tokenizer.pad_token_id] * (length - len(row)) for row in rows])

    @torch.no_grad()
    def encode(self, sentences: tuple[str, ...], ids: Tensor) -> Tensor:
        """The direction of the mean of the sentences' unit vectors."""
        model = self._parts()[0]
        pooled = model(input_ids=ids.to(hooks.execution_device(model))).pooler_output
        require_finite_output("the text model", pooled.dtype, pooled)
        vector = functional.normalize(functional.normalize(pooled.float().cpu()).mean(0), dim=0)
        if self._cache:
            self._cache.remember(sentences, vector)
        return vector


def _bundled(fingerprint: str, templates: Sequence[str]) -> dict[str, Tensor]:
    names = "words", "templates", "weights"
    with files.open_tensors(BUNDLED, "vectors", BUNDLED_VERSION, *names) as (tensors, fields):
        ours = sources.same_weights(fields["weights"], fingerprint)
        if not ours or fields["templates"] != list(templates):
            return {}
        return dict(zip(fields["words"], tensors["vectors"].float(), strict=True))


class WordVectors:
    """SigLIP was trained on lower-case text, so letter case makes no difference."""

    def __init__(self, tower: TextTower, templates: Sequence[str]) -> None:
        self._tower, self._templates = tower, templates
        self.fingerprint = tower.fingerprint()
        self._known = _bundled(self.fingerprint, templates)

    def _sentences(self, word: str) -> tuple[str, ...]:
        return tuple(template.replace("{}", word).lower() for template in self._templates)

    def __call__(self, words: Sequence[str]) -> Tensor:
        """K×d, on the CPU."""
        new = {}
        for word in words:
            if word.lower() not in self._known:
                sentences = self._sentences(word)
                if (vector := self._tower.recall(sentences)) is None:
                    new[word.lower()] = sentences, self._tower.token_ids(word, sentences)
                else:
                    self._known[word.lower()] = vector
        if len(new) >= _WORTH_A_LINE:
            print(f"Encoding {len(new):,} new words", file=sys.stderr)
        # A word at a time, so that its vector never depends on the batch that it met.
        for key, text in new.items():
            self._known[key] = self._tower.encode(*text)
        return torch.stack([self._known[word.lower()] for word in words])
