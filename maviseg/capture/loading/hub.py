"""A model's files, in a folder or on the hub, and what to do when they can't be had.

maviseg fetches the files itself and hands the libraries a local folder. They then never go online,
so whatever loaded once loads offline, and nobody is asked to convert anything.
"""

import contextlib
import json
import re
import socket
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

_HUB_ID = r"\w[\w.-]*(/\w[\w.-]*)?"
_WORTH_A_LINE = 10**6  # bytes


class ModelError(OSError):
    pass


class UnreachableHubError(ModelError):
    pass


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


@contextlib.contextmanager
def _advice(model: str) -> Iterator[None]:
    from huggingface_hub import errors

    try:
        yield
    except errors.RemoteEntryNotFoundError:
        raise
    except Exception as error:  # the hub's HTTP library has kinds of its own
        for cause in _causes(error):
            if isinstance(cause, errors.HfHubHTTPError):
                raise ModelError(_refusal(model, cause)) from error
        offline = errors.LocalEntryNotFoundError, ConnectionError, TimeoutError, socket.gaierror
        if any(isinstance(cause, offline) for cause in _causes(error)):
            raise UnreachableHubError(
                f"{model} is not a folder, is not wholly downloaded, and the hub cannot be "
                "reached: check the network, or give a local folder"
            ) from error
        raise


def _refusal(model: str, error: Any) -> str:
    from huggingface_hub import errors

    status = error.response.status_code
    said = error.server_message or error.response.headers.get("X-Error-Message")
    reply = f"the hub answered {status}" + (f": {said}" if said else "")
    token = "run `hf auth login` with a token that may read it"
    if isinstance(error, errors.GatedRepoError):
        return (
            f"{model} is gated: accept its terms on its Hugging Face page, then {token} ({reply})"
        )
    if isinstance(error, errors.RepositoryNotFoundError):
        return (
            f"{model} is neither a folder nor a hub model that you can see: check the name, or "
            f"{token} ({reply})"
        )
    if status in (401, 403):
        return f"your token gives no access to {model}: {token} ({reply})"
    return f"cannot fetch {model}; try again later ({reply})"


def _amount(size: int) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 10**9 else f"{size / 1e6:.1f} MB"


class Repository:
    def __init__(self, model: str, *landmarks: str) -> None:
        """Opens it by the first of the `landmarks` that it has, which becomes `self.landmark`."""
        self.name, self._local = model, Path(model).is_dir()
        self._commit: str | None = None
        self._sizes: dict[str, int] = {}
        self._unreachable: UnreachableHubError | None = None
        if self._local:
            self.folder = Path(model)
            landmark = next(filter(self.has, landmarks), None)
        elif Path(model).exists() or not re.fullmatch(_HUB_ID, model):
            raise ModelError(
                f"{model} is neither a model's folder nor a hub id such as facebook/dinov2-small"
            )
        else:
            landmark = self._open_on_hub(landmarks)
        if landmark is None:
            raise self.lacks(f"no {' or '.join(landmarks)}: give a diffusers or transformers model")
        self.landmark = landmark

    def _open_on_hub(self, landmarks: Iterable[str]) -> str | None:
        from huggingface_hub import errors, hf_hub_download

        for name in sorted(landmarks, key=lambda name: not self._cached(name)):
            with contextlib.suppress(errors.RemoteEntryNotFoundError), _advice(self.name):
                path = Path(hf_hub_download(self.name, name))
                # All other files come from the same commit, even if the repository changes.
                self.folder = path.parents[name.count("/")]
                self._commit = self.folder.name
                return name
        return None

    def _cached(self, name: str) -> bool | None:
        """False if the hub is known not to have it, and None if it has not been asked."""
        from huggingface_hub import try_to_load_from_cache

        found = try_to_load_from_cache(self.name, name, revision=self._commit)
        return None if found is None else isinstance(found, str)

    def has(self, name: str) -> bool:
        if ".." in Path(name).parts or Path(name).is_absolute():
            raise ModelError(f"{self.name} refers to {name}, which lies outside it")
        if (self.folder / name).is_file() or name in self._sizes:
            return True
        if self._local or self._unreachable or self._cached(name) is False:
            return False
        from huggingface_hub import errors, hf_hub_download

        try:
            with _advice(self.name):
                file = hf_hub_download(self.name, name, revision=self._commit, dry_run=True)
        except errors.RemoteEntryNotFoundError:
            return False
        except UnreachableHubError as error:
            self._unreachable = error  # what has been downloaded may be enough
            return False
        self._sizes[name] = file.file_size or 0
        return True

    def lacks(self, what: str) -> ModelError:
        return self._unreachable or ModelError(f"{self.name} has {what}")

    def unknown(self, name: str) -> bool:
        """Whether the hub may have this file, but could not be asked."""
        return self._unreachable is not None and self._cached(name) is None

    def fetch(self, names: Iterable[str]) -> None:
        """Downloads those that aren't here yet, after saying what they are."""
        wanted = [name for name in dict.fromkeys(names) if not (self.folder / name).is_file()]
        if missing := [name for name in wanted if not self.has(name)]:
            raise self.lacks(f"no {missing[0]}")
        large = [name for name in wanted if self._sizes[name] >= _WORTH_A_LINE]
        if large:
            total = _amount(sum(self._sizes[name] for name in wanted))
            lines = [f"  {_amount(self._sizes[name]):>9}  {name}" for name in large]
            print(f"Downloading {total} of {self.name}:", *lines, sep="\n", file=sys.stderr)
        for name in wanted:
            from huggingface_hub import hf_hub_download

            with _advice(self.name):
                hf_hub_download(self.name, name, revision=self._commit)
            if name in large:  # the hub's own progress bar shows only on a terminal
                print(f"Fetched {large.index(name) + 1} of {len(large)}: {name}", file=sys.stderr)

    def read_json(self, name: str) -> dict[str, Any]:
        self.fetch([name])
        try:
            return json.loads((self.folder / name).read_text("utf-8-sig"))
        except ValueError as error:
            raise ModelError(f"{self.name} has a damaged {name}: {error}") from error


def single_file(source: str) -> Path:
    """A local file, or one on the hub given as OWNER/MODEL/FILE."""
    if (path := Path(source).expanduser()).is_file():
        return path
    if (
        not (match := re.fullmatch(r"(\w[\w.-]*/\w[\w.-]*)/(.+)", source))
        or Path(match[1]).exists()
    ):
        raise ModelError(
            f"{source} is neither a file nor one on the hub, given as OWNER/MODEL/FILE"
        )
    from huggingface_hub import errors, hf_hub_download

    try:
        with _advice(match[1]):
            with contextlib.suppress(errors.LocalEntryNotFoundError):
                return Path(hf_hub_download(match[1], match[2], local_files_only=True))
            size = hf_hub_download(match[1], match[2], dry_run=True).file_size or 0
            print(f"Downloading {_amount(size)}: {source}", file=sys.stderr)
            return Path(hf_hub_download(match[1], match[2]))
    except errors.RemoteEntryNotFoundError as error:
        raise ModelError(f"{match[1]} has no {match[2]}") from error
