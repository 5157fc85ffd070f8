"""The folder in which a long run keeps what it has done, to resume after a kill.

Each attempt writes files of its own.
"""

import contextlib
import json
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock

from maviseg.common import sources
from maviseg.io import files, older_releases
from maviseg.io.older_releases import Version1

PROGRESS_VERSION = 2
_OWN_FILES = re.compile(
    r"settings\.json|lock|finished|[0-9a-f]{32}(-\d+)?\.(jsonl|safetensors)"
    r"|\.(maviseg-\w+|([0-9a-f]{8}-\d+-)?[0-9a-f]{32})\.partial"  # today's, and 0.1.0's
)
Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Progress:
    stem: Path  # for this attempt's files
    version_1: Version1


def _remove_own_files(folder: Path, keep: str = "") -> None:
    for path in list(folder.iterdir()):
        if _OWN_FILES.fullmatch(path.name) and path.name != keep:
            shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink(True)


def remove_progress(folder: Path) -> None:
    """Removes our own files, and the folder if that empties it."""
    with contextlib.suppress(OSError):
        _remove_own_files(folder)
        folder.rmdir()


def mark_finished(folder: Path) -> None:
    """The progress stays for the same run, but gives way to one with other settings."""
    files.write_atomically(folder / "finished", b"")


class _OtherSettingsError(ValueError):
    pass


def _require_resumable(
    folder: Path, wanted: Settings, comparable: Callable[[Settings], Settings]
) -> Version1:
    record = folder / "settings.json"
    try:
        stored = json.loads(record.read_text("utf-8"))
        version, settings = int(stored["version"]), stored["settings"]
        if version <= PROGRESS_VERSION:
            ignored = older_releases.settings_not_compared(version)
            changes = "; ".join(sources.changes(comparable(settings), comparable(wanted), ignored))
            stored_source = dict(settings["source"])
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(f"{record} is damaged; delete its folder to start again") from None
    if version > PROGRESS_VERSION:
        raise ValueError(f"{folder} was written by a later maviseg; upgrade to resume it")
    if changes:
        raise _OtherSettingsError(
            f"{folder} holds a run with other settings ({changes}); "
            "choose another --out, or delete that folder to start again"
        )
    older_releases.warn_of_unknown_weights(folder, stored_source, wanted["source"])
    return Version1.of(version, settings)


@contextlib.contextmanager
def progress_folder(
    folder: Path,
    settings: Settings,
    comparable: Callable[[Settings], Settings] = dict,
) -> Iterator[Progress]:
    """Claims `folder` for a run with these settings, whose `comparable` part mustn't change."""
    folder.mkdir(parents=True, exist_ok=True)
    record, wanted = folder / "settings.json", json.loads(json.dumps(settings))
    with contextlib.ExitStack() as stack:
        version_1 = Version1()
        try:
            stack.enter_context(filelock.FileLock(folder / "lock", timeout=0))
            if record.exists():
                version_1 = _require_resumable(folder, wanted, comparable)
        except filelock.Timeout:
            raise ValueError(f"another run is writing to {folder}") from None
        except _OtherSettingsError:
            if not (folder / "finished").exists():
                raise
            _remove_own_files(folder, keep="lock")
        (folder / "finished").unlink(missing_ok=True)
        if not record.exists():
            files.write_json(
                record, {"version": PROGRESS_VERSION, "settings": wanted, "sealed": True}
            )
        yield Progress(folder / uuid.uuid4().hex, version_1)
