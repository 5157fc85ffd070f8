"""Finding a component's weights among a repository's files, and reading them a tensor at a time."""

import hashlib
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, Protocol

import safetensors
import torch
from torch import Tensor, nn

from maviseg.models.loading.errors import ModelError, quantised
from maviseg.models.loading.placement import name_of
from maviseg.models.loading.quantisation import Header
from maviseg.models.loading.repository import Repository

DIFFUSERS = "diffusion_pytorch_model", "diffusion_pytorch_model"
TRANSFORMERS = "model", "pytorch_model"
_VARIANTS = {torch.float16: "fp16", torch.bfloat16: "bf16"}


class Weights(Protocol):
    def names(self) -> Collection[str]: ...

    def read(self, name: str) -> Tensor: ...


@dataclass(frozen=True)
class Checkpoint:
    files: list[str]  # within the repository: the shards that are needed
    variant: str | None
    pickled: bool

    def keywords(self) -> dict[str, Any]:
        """For `from_pretrained`. Both libraries open a pickle with `weights_only`."""
        return {"variant": self.variant, "use_safetensors": not self.pickled}


def _layouts(stem: str, suffix: str, dtype: torch.dtype) -> Iterator[tuple[str, str | None]]:
    """The variant that is stored in `dtype` comes first: it is half the download."""
    for variant in dict.fromkeys([_VARIANTS.get(dtype), None, *_VARIANTS.values()]):
        infix = f".{variant}" if variant else ""
        yield f"{stem}{infix}.{suffix}", variant
        yield f"{stem}.{suffix}.index{infix}.json", variant


def find(
    repository: Repository,
    folder: str,
    stems: tuple[str, str],
    dtype: torch.dtype,
    allow_pickle: bool,
    needed: Collection[str] | None = None,
) -> Checkpoint:
    """The first complete layout. With `needed`, shards that hold none of it are left out."""
    incomplete = None
    for stem, suffix in zip(stems, ("safetensors", "bin"), strict=True):
        layouts = [
            (str(PurePosixPath(folder, name)), v) for name, v in _layouts(stem, suffix, dtype)
        ]
        for name, variant in sorted(layouts, key=lambda each: not repository.is_at_hand(each[0])):
            if not repository.has(name):
                continue
            if suffix == "bin" and not allow_pickle:
                raise ModelError(
                    f"{repository.name} has {name}, which is a pickle, and no safetensors. If you "
                    "trust it, pass --allow-pickle (allow_pickle=True) to read it with weights_only"
                )
            files = [name]
            if name.endswith(".json"):
                shards = repository.read_json(name)["weight_map"]
                used = {shard for key, shard in shards.items() if needed is None or key in needed}
                files = [str(PurePosixPath(folder, shard)) for shard in sorted(used)]
            if not (missing := [file for file in files if not repository.has(file)]):
                return Checkpoint(files, variant, suffix == "bin")
            incomplete = incomplete or missing[0]
    raise repository.lacks(
        f"no {incomplete}"
        if incomplete
        else f"no safetensors weights in {folder or 'its top folder'}"
    )


class StoredWeights:
    """Safetensors files are read and not mapped, since one may be larger than main memory."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._paths: dict[str, Path] = {}
        self._open_files: dict[Path, Any] = {}
        for path in map(Path.absolute, paths):
            names = self._unpickle(path) if path.suffix == ".bin" else self._open(path).keys()
            self._paths |= dict.fromkeys(names, path)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_open_files": {}}

    @staticmethod
    def _unpickle(path: Path) -> dict[str, Tensor]:
        return torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))

    def _open(self, path: Path) -> Any:
        if path not in self._open_files:
            self._open_files[path] = safetensors.safe_open(path, "pt", backend="pread")
        return self._open_files[path]

    def names(self) -> Collection[str]:
        return self._paths.keys()

    def read(self, name: str) -> Tensor:
        path = self._paths[name]
        return (
            self._unpickle(path)[name]
            if path.suffix == ".bin"
            else self._open(path).get_tensor(name)
        )

    def headers(self) -> dict[str, Header]:
        found: dict[str, Header] = {}
        for path in set(self._paths.values()):
            if path.suffix == ".bin":
                stored = self._unpickle(path).items()
                found |= {name: Header.of(each) for name, each in stored if torch.is_tensor(each)}
            else:
                file = self._open(path)
                slices = ((name, file.get_slice(name)) for name in file.keys())  # noqa: SIM118
                found |= {name: Header(s.get_dtype(), s.get_shape()) for name, s in slices}
        return found

    def identity(self) -> str:
        return identity_of(self._paths.values())

    def changed(self) -> int:
        """When. Unlike the time in its identity, no copy can set this one."""
        return max(path.stat().st_ctime_ns for path in set(self._paths.values()))


def identity_of(files: Iterable[Path]) -> str:
    """Changes whenever a file does, without reading gigabytes."""
    paths = sorted({path.resolve() for path in set(files)})
    listing = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
    return hashlib.sha256(ascii(listing).encode()).hexdigest()


def require_complete(what: str, missing: Iterable[str]) -> None:
    if names := sorted(missing):
        raise ModelError(f"{what} is incomplete: it lacks {names[0]} and {len(names) - 1} more")


def fill(
    module: nn.Module,
    read: Callable[[str], Tensor],
    prefix: str,
    device: torch.device,
    dtype: torch.dtype,
) -> None:
    """Gives a module that was built on the meta device its weights."""
    state = {}
    for name, empty in module.state_dict().items():
        stored = read(prefix + name)
        if not stored.is_floating_point():
            raise quantised(prefix + name, name_of(stored.dtype))
        if stored.shape != empty.shape:
            raise ModelError(
                f"{prefix + name} has shape {tuple(stored.shape)}, but the model's configuration "
                f"needs {tuple(empty.shape)}"
            )
        state[name] = stored.to(device, dtype, copy=True)
    module.requires_grad_(False).load_state_dict(state, assign=True)
