"""What a text encoder has given before, kept on disk under the identity of its files."""

import hashlib
import os
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from maviseg.io import files

TEXT_VERSION = 1


def cache_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("MAVISEG_CACHE_DIR") or home / "maviseg")


def _digest(key: object, states: Tensor) -> str:
    described = repr((key, str(states.dtype), list(states.shape))).encode()
    return hashlib.sha256(described + states.double().numpy().tobytes()).hexdigest()


class TextCache:
    """`encoder` is its name, such as T5. Whatever goes wrong here costs only time."""

    def __init__(self, encoder: str, identity: str) -> None:
        self._encoder = encoder
        digest = hashlib.sha256(identity.encode()).hexdigest()[:16]
        self._folder = cache_folder() / encoder.lower() / digest

    def _path(self, key: object) -> Path:
        return self._folder / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.safetensors"

    def recall(
        self, key: object, plausible: Callable[[Tensor], bool] = lambda _: False
    ) -> Tensor | None:
        """None if it is absent or damaged. An entry that has no digest must be `plausible`."""
        path = self._path(key)
        try:
            with files.open_tensors(path, "text", TEXT_VERSION, "digest") as (tensors, fields):
                states = tensors["states"]
            if fields["digest"] == _digest(key, states) if fields else plausible(states):
                return states
        except OSError:
            return None
        except ValueError:
            pass
        warnings.warn(
            f"a file in {self._folder} is damaged, so {self._encoder} computes it again",
            stacklevel=1,
        )
        return None

    def remember(self, key: object, states: Tensor) -> None:
        try:
            files.save_tensors(
                self._path(key),
                "text",
                TEXT_VERSION,
                {"states": states},
                digest=_digest(key, states),
            )
        except OSError as error:
            warnings.warn(
                f"cannot keep {self._encoder}'s vectors in {self._folder} ({error.strerror}), so "
                "the next run will compute them again; set MAVISEG_CACHE_DIR",
                stacklevel=1,
            )

    def fingerprint(self, compute: Callable[[], str]) -> str:
        """The encoder's. It takes a pass over all the weights, so it is kept with the vectors."""
        text = self.recall("fingerprint")
        if text is None:
            text = torch.tensor(list(compute().encode()), dtype=torch.uint8, device="cpu")
            self.remember("fingerprint", text)
        return bytes(text.tolist()).decode()
