"""What T5 has given before, kept on disk under the identity of its files."""

import hashlib
import os
import warnings
from collections.abc import Callable
from pathlib import Path

from torch import Tensor

from maviseg.io import files

TEXT_VERSION = 1


def cache_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("MAVISEG_CACHE_DIR") or home / "maviseg")


def _digest(key: object, states: Tensor) -> str:
    described = repr((key, str(states.dtype), list(states.shape))).encode()
    return hashlib.sha256(described + states.double().numpy().tobytes()).hexdigest()


class T5Cache:
    def __init__(self, identity: str) -> None:
        self._folder = cache_folder() / "t5" / hashlib.sha256(identity.encode()).hexdigest()[:16]

    def _path(self, key: object) -> Path:
        return self._folder / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.safetensors"

    def recall(self, key: object, plausible: Callable[[Tensor], bool]) -> Tensor | None:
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
        warnings.warn(f"{path} is damaged, so T5 computes it again", stacklevel=2)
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
                f"cannot keep T5's vectors in {self._folder} ({error.strerror}), so the next run "
                "will compute them again; set MAVISEG_CACHE_DIR",
                stacklevel=2,
            )
