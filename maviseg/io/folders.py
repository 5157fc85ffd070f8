"""Finding the photographs in folders."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from PIL import Image

from maviseg.io import images, provenance, remote
from maviseg.io.files import PathLike

# Pillow recognises these, but can't decode them or would call another program to.
_NOT_PICTURES = {"BUFR", "EPS", "GRIB", "HDF5", "MPEG", "WMF"}
# Nobody expects these to be read as photographs, so they go unmentioned.
_SIDECARS = {".csv", ".db", ".ini", ".json", ".md", ".safetensors", ".txt", ".xml", ".xmp", ".yaml"}


def picture_suffixes() -> set[str]:
    readable = Image.OPEN.keys() - _NOT_PICTURES if Image.registered_extensions() else set()
    known = {suffix for suffix, kind in Image.registered_extensions().items() if kind in readable}
    # HEIC is always taken, so that without its plug-in it is reported and not passed over.
    return known | images.HEIF_SUFFIXES | {".mpo"}


def walk(
    top: Path, skip: Path | None = None, allows: Callable[[Path], bool] = lambda _: True
) -> Iterator[Path]:
    def unreadable(error: OSError) -> None:
        warnings.warn(f"left out {error.filename}: {error.strerror}", stacklevel=2)

    visited = {os.path.realpath(top)} | ({os.path.realpath(skip)} if skip else set())
    for folder, inner, names in os.walk(top, onerror=unreadable, followlinks=True):
        entered = []
        # Real folders first, so that a link never stands in for its own sibling.
        for name in sorted(inner, key=lambda name: (Path(folder, name).is_symlink(), name)):
            real = os.path.realpath(Path(folder, name))
            above = Path(real) in top.resolve().parents
            new = not name.startswith(".") and real not in visited and not above
            if new and allows(Path(folder, name)):
                visited.add(real)
                entered.append(name)
        inner[:] = entered
        yield from filter(allows, (Path(folder, n) for n in names if not n.startswith(".")))


def find_images(
    paths: Iterable[PathLike],
    skip: Path | None = None,
    allows: Callable[[Path], bool] = lambda _: True,
) -> list[Path]:
    """Files as given, and folders in depth, less hidden entries, our own pictures and `skip`."""
    found: dict[str, Path] = {}
    suffixes = picture_suffixes()
    for path in map(Path, paths):
        remote.require_local("for this, the photographs", path)
        inside = [path]
        if path.is_dir():
            listed = sorted(walk(path, skip, allows))
            inside = [
                f
                for f in listed
                if f.suffix.lower() in suffixes and not provenance.is_our_picture(f)
            ]
            others = Counter(f.suffix.lower() for f in listed)
            if counts := [
                f"{n} {suffix or 'without a suffix'}"
                for suffix, n in others.items()
                if suffix not in suffixes | _SIDECARS
            ]:
                warnings.warn(
                    f"left out files in {path} that are not photographs that Pillow reads: "
                    f"{', '.join(counts)}",
                    stacklevel=2,
                )
            if not inside:
                masks = any(f.suffix == provenance.MASK for f in listed)
                raise ValueError(f"{path} holds no photographs{', only masks' * masks}")
        for file in inside:
            found.setdefault(os.path.realpath(file), file)
    return list(found.values())
