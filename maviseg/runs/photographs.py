"""A command's photographs, on this machine or in S3, and knowing each one again."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from maviseg.io import files, folders, images, remote
from maviseg.io.remote import Content


def _in_store(top: Path) -> Iterator[tuple[Path, str]]:
    suffixes, count = folders.picture_suffixes(), 0
    for address, stamp in sorted(remote.listing(top), key=lambda each: each[0].split("/")):
        path = Path(address)
        hidden = any(part.startswith(".") for part in path.parts[len(top.parts) :])
        if path != top and (hidden or path.suffix.lower() not in suffixes):
            continue
        if remote.name_of(path) != address:
            warnings.warn(f"left out {address}, whose name has an empty part", stacklevel=1)
            continue
        count += 1
        yield path, files.digest_of(f"{address} {stamp}".encode())
    if not count:
        raise ValueError(f"{remote.name_of(top)} holds no photographs")


class Photographs:
    """`find` lists those under some folders of this machine."""

    def __init__(self, tops: Sequence[Path], find: Callable[[list[Path]], list[Path]]) -> None:
        stores = filter(remote.is_remote, tops)
        self.listed = {path: stamp for top in stores for path, stamp in _in_store(top)}
        self.paths = [*find([top for top in tops if not remote.is_remote(top)]), *self.listed]

    @classmethod
    def of(cls, paths: Sequence[Path]) -> "Photographs":
        return cls(paths, list)

    def stamp(self, path: Path) -> str | None:
        """Of a file's content, or of an object's size and date, so that none is fetched for it."""
        try:
            return self.listed.get(path) or files.digest_of(path)
        except OSError:
            return None  # reading it will say why


def photograph_in(content: Content, as_stored: bool = False) -> images.Photograph:
    if isinstance(content.data, str):
        raise images.UnreadableImageError(f"cannot read {content.name}: {content.data}")
    (file := io.BytesIO(content.data)).name = content.name
    return images.read_photograph(file, as_stored=as_stored)  # type: ignore[arg-type]


def digest_of(content: Content) -> str:
    """Of one that was read."""
    assert isinstance(content.data, bytes)
    return files.digest_of(content.data)
