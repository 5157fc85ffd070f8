"""What is already in the cache that huggingface_hub keeps, and other programs share."""

import contextlib
import hashlib
import shutil
from pathlib import Path

from maviseg.io import files, partials


def snapshot(model: str, commit: str) -> Path:
    """Where huggingface_hub puts this commit's files."""
    from huggingface_hub import constants, file_download

    folder = file_download.repo_folder_name(repo_id=model, repo_type="model")
    return Path(constants.HF_HUB_CACHE, folder, "snapshots", commit)


def cached_file(model: str, revision: str, name: str) -> Path | None:
    from huggingface_hub import try_to_load_from_cache

    found = try_to_load_from_cache(model, name, revision=revision)
    return Path(found) if isinstance(found, str) else None


def known_absent(model: str, commit: str, name: str) -> bool:
    from huggingface_hub import _CACHED_NO_EXIST, try_to_load_from_cache

    return try_to_load_from_cache(model, name, revision=commit) is _CACHED_NO_EXIST


def cached_commit(model: str, revision: str, name: str) -> str | None:
    """The one that a branch or tag last stood for, if this file of it is here."""
    path = cached_file(model, revision, name)
    return path.parents[name.count("/")].name if path else None


def unnamed_commits(model: str) -> list[str]:
    """Those that no branch or tag stands for, the latest first. This reads the whole cache."""
    from huggingface_hub import CacheNotFound, constants, scan_cache_dir

    with contextlib.suppress(CacheNotFound, OSError):
        for repository in scan_cache_dir(constants.HF_HUB_CACHE).repos:
            if (repository.repo_type, repository.repo_id) == ("model", model):
                commits = sorted(repository.revisions, key=lambda each: -each.last_modified)
                return [each.commit_hash for each in commits if not each.refs]
    return []


def _has_etag(path: Path, etag: str) -> bool:
    """The hub names a large file by its SHA-256, and a small one as git does."""
    header = b"blob %d\0" % path.stat().st_size
    digest = hashlib.sha256() if len(etag) == 64 else hashlib.sha1(header, usedforsecurity=False)
    with path.open("rb") as file:
        while piece := file.read(2**24):
            digest.update(piece)
    return digest.hexdigest() == etag


def share_between_commits(copy: Path, etag: str, target: Path) -> bool:
    """Puts `copy` at `target`, if it is the file with this ETag.

    Nothing else of ours writes to the cache. Where there are no symlinks, huggingface_hub would
    download every file again for each new commit.
    """
    if not _has_etag(copy, etag):
        return False
    with partials.inside(target.parent) as partial:
        try:
            partial.hardlink_to(copy)
        except OSError:
            with files.writing_to(target):
                shutil.copyfile(copy, partial)
        partial.replace(target)
    return True
