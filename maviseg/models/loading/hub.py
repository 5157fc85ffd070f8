"""Getting a model's files from the hub, all from one commit. The cache and retries are its own.

maviseg fetches the files itself and hands the libraries a local folder. They then never go online,
so whatever loaded once loads offline, and nobody is asked to convert anything.
"""

import re
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from maviseg.models.loading.errors import ModelError
from maviseg.models.loading.repository import Repository

_HUB_ID = r"\w[\w.-]*(/\w[\w.-]*)?"
_REVISION = r"\w[\w.+-]*(/\w[\w.+-]*)*"
_WORTH_A_LINE = 10**6  # bytes


def _cached(model: str, name: str, revision: str | None) -> Any:
    """A path; or None if the hub must be asked, or else a mark that there is no such file."""
    from huggingface_hub import try_to_load_from_cache

    return try_to_load_from_cache(model, name, revision=revision)


def _ask(model: str, request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """None if the hub has no such file."""
    from huggingface_hub import errors

    try:
        return request(*arguments, **options)
    except Exception as error:  # its HTTP library and its Xet client each have kinds of their own
        response = getattr(error, "response", None) or getattr(error.__cause__, "response", None)
        of_model = isinstance(error, errors.RepositoryNotFoundError | errors.RevisionNotFoundError)
        if getattr(response, "status_code", None) == 404 and not of_model:
            return None
        said = dict.fromkeys(" ".join(str(each).split()) for each in (error, error.__cause__ or ""))
        raise ModelError(f"cannot fetch {model}: {' '.join(said).strip()}") from error


def _download(model: str, name: str, revision: str | None, dry_run: bool = False) -> Any:
    from huggingface_hub import hf_hub_download

    return _ask(model, hf_hub_download, model, name, revision=revision, dry_run=dry_run)


class _Snapshot(Repository):
    """Once the hub has failed, or if it isn't to be asked, what is in the cache must do."""

    def __init__(self, model: str, folder: Path, failure: ModelError | None = None) -> None:
        super().__init__(model, folder)
        self.commit, self._failure = folder.name, failure
        self._sizes: dict[str, int] = {}  # of the downloads

    def has(self, name: str) -> bool:
        if not (super().has(name) or name in self._sizes or self._failure):
            try:
                unknown = _cached(self.name, name, self.commit) is None
                if found := unknown and _download(self.name, name, self.commit, dry_run=True):
                    self._sizes[name] = found.file_size * found.will_download
            except ModelError as error:
                self._failure = error
        return super().has(name) or name in self._sizes

    def unknown(self, name: str) -> bool:
        return bool(self._failure) and _cached(self.name, name, self.commit) is None

    def lacks(self, what: str) -> ModelError:
        return self._failure or super().lacks(what)

    def fetch(self, names: Iterable[str]) -> None:
        super().fetch(wanted := {name for name in names if not self.is_at_hand(name)})
        if wanted and self._failure:  # or a file that went unanswered would be done without
            raise self._failure
        if (size := sum(self._sizes[name] for name in wanted)) >= _WORTH_A_LINE:
            print(f"Downloading {size / 1e6:,.1f} MB of {self.name}", file=sys.stderr)
        for name in sorted(wanted, key=self._sizes.__getitem__):  # so the weights come last
            _download(self.name, name, self.commit)


def open_repository(
    model: str, landmarks: Sequence[str], revision: str | None = None
) -> Repository:
    """A folder, or a hub id that may end in @REVISION. It should have one of the `landmarks`."""
    if Path(model).is_dir():
        if revision:
            raise ValueError(f"revision is for a model on the hub, but {model} is a folder")
        return Repository(model, Path(model))
    name, at, own = model.partition("@")
    if Path(model).exists() or not re.fullmatch(_HUB_ID, name):
        raise ModelError(
            f"{model} is neither a model's folder nor a hub id such as facebook/dinov2-small"
        )
    if at and revision and revision != own:
        raise ValueError(f"{model} names its own revision, so drop revision={revision!r}")
    if (at or revision) and not re.fullmatch(_REVISION, revision := revision or own):
        raise ValueError(f"revision must be a branch, a tag or a commit, not {revision!r}")
    return _open_snapshot(name, landmarks, revision)


def _open_snapshot(name: str, landmarks: Sequence[str], revision: str | None) -> _Snapshot:
    from huggingface_hub import get_hf_file_metadata, hf_hub_url

    for file in landmarks:
        if isinstance(path := _cached(name, file, revision), str):
            folder = Path(path).parents[file.count("/")]
            try:  # with no retries, so that a downloaded model doesn't wait for a hub that is down
                found = _ask(name, get_hf_file_metadata, hf_hub_url(name, file, revision=revision))
            except ModelError as error:
                return _Snapshot(name, folder, error)
            if found and found.commit_hash == folder.name:
                return _Snapshot(name, folder)
    for file in landmarks:
        if path := _download(name, file, revision):
            return _Snapshot(name, Path(path).parents[file.count("/")])
    raise ModelError(f"the hub has no {' or '.join(landmarks)} for {name}: check the name")


def origins_of(model: Any) -> list[Repository]:
    """Where on the disk transformers may have loaded this from. The hub is not asked."""
    from huggingface_hub import constants

    name = getattr(model, "name_or_path", None)
    if name and Path(name).is_dir():
        return [Repository(name, Path(name))]
    if not (name and re.fullmatch(_HUB_ID, name)):
        return []
    # Later versions of transformers don't note the commit, and one that was asked for has no name.
    config = _cached(name, "config.json", getattr(model.config, "_commit_hash", None))
    cache = Path(constants.HF_HUB_CACHE, f"models--{name.replace('/', '--')}")
    configs = [Path(config)] if isinstance(config, str) else cache.glob("snapshots/*/config.json")
    failure = ModelError(f"{name} is not all downloaded")
    return [_Snapshot(name, path.parent, failure) for path in configs]


def single_file(source: str) -> tuple[Path, str | None]:
    """A local file, or one on the hub given as OWNER/MODEL/FILE[@REVISION]; and its commit."""
    if (path := Path(source).expanduser()).is_file():
        return path, None
    # The hub's own paths have the revision after the model, so that is taken too.
    match = re.fullmatch(
        r"(\w[\w.-]*/\w[\w.-]*)(@[^/]+)?/(.+?)(?:(?<=\.gguf)(@.+)|(?<=\.safetensors)(@.+))?", source
    )
    if not match or Path(match[1]).exists():
        raise ModelError(
            f"{source} is neither a file nor one on the hub, given as OWNER/MODEL/FILE"
        )
    model, name = match[1] + "".join(filter(None, match.group(2, 4, 5))), match[3]
    repository = open_repository(model, [name])
    return repository.folder / name, repository.commit
