"""Getting a model's files from the hub, all from one commit, or doing with those downloaded.

maviseg fetches the files itself and hands the libraries a local folder. They then never go online,
so whatever loaded once loads offline, and nobody is asked to convert anything.
"""

import contextlib
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from maviseg.capture.loading import hub_cache
from maviseg.capture.loading.errors import (
    AbsentFileError,
    BusyHubError,
    HubError,
    ModelError,
    UnreachableHubError,
)
from maviseg.capture.loading.repository import Repository
from maviseg.capture.loading.retrying import ask_hub, wait_or_raise

_HUB_ID = r"\w[\w.-]*(/\w[\w.-]*)?"
_REVISION = r"\w[\w.+-]*(/\w[\w.+-]*)*"
_COMMIT = r"[0-9a-f]{40}"
_WORTH_A_LINE = 10**6  # bytes
Loaded = TypeVar("Loaded")


def _amount(size: int) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 10**9 else f"{size / 1e6:.1f} MB"


def _metadata(model: str, name: str, revision: str, patient: bool) -> Any:
    from huggingface_hub import get_hf_file_metadata, hf_hub_url

    url = hf_hub_url(model, name, revision=revision)
    return ask_hub(model, partial(get_hf_file_metadata, url), patient)


class _NotDownloadedError(ModelError):
    pass


class _CachedCommit(Repository):
    commit: str

    def __init__(self, model: str, commit: str) -> None:
        super().__init__(model, hub_cache.snapshot(model, commit))
        self.commit = commit

    def unknown(self, name: str) -> bool:
        return not hub_cache.known_absent(self.name, self.commit, name)

    def lacks(self, what: str) -> ModelError:
        return _NotDownloadedError(what)


class _HubCommit(Repository):
    commit: str

    def __init__(self, model: str, commit: str, branch: str, patient: bool) -> None:
        super().__init__(model, hub_cache.snapshot(model, commit))
        self.commit, self._branch, self._patient = commit, branch, patient
        self._listed: dict[str, Any] = {}  # what the hub said of files that aren't here

    def has(self, name: str) -> bool:
        from huggingface_hub import hf_hub_download

        if super().has(name) or name in self._listed:
            return True
        if not hub_cache.known_absent(self.name, self.commit, name):
            look = partial(hf_hub_download, self.name, name, revision=self.commit, dry_run=True)
            with contextlib.suppress(AbsentFileError):
                self._listed[name] = ask_hub(self.name, look, self._patient)
        return name in self._listed

    def _earlier_copy(self, name: str) -> Path | None:
        """From the commit that the branch stood for before, or else that `main` did."""
        copies = (hub_cache.cached_file(self.name, each, name) for each in (self._branch, "main"))
        return next(filter(None, copies), None)

    def is_at_hand(self, name: str) -> bool:
        return super().is_at_hand(name) or self._earlier_copy(name) is not None

    def _bytes_to_download(self, name: str) -> int:
        if not self._listed[name].will_download:
            return 0
        size, copy = self._listed[name].file_size or 0, self._earlier_copy(name)
        if copy and not copy.is_symlink() and copy.stat().st_size == size:
            etag = _metadata(self.name, name, self.commit, self._patient).etag
            if hub_cache.share_between_commits(copy, etag or "", self.folder / name):
                return 0
        return size

    def fetch(self, names: Iterable[str]) -> None:
        """Says first what it will download."""
        from huggingface_hub import hf_hub_download

        wanted = [name for name in dict.fromkeys(names) if not (self.folder / name).is_file()]
        super().fetch(wanted)
        sizes = {name: self._bytes_to_download(name) for name in wanted}
        if large := [name for name in wanted if sizes[name] >= _WORTH_A_LINE]:
            total = _amount(sum(sizes.values()))
            lines = [f"  {_amount(sizes[name]):>9}  {name}" for name in large]
            print(f"Downloading {total} of {self.name}:", *lines, sep="\n", file=sys.stderr)
        # The optional files are small. Once the weights are here, so are they.
        for name in sorted(wanted, key=lambda name: name in large):
            download = partial(hf_hub_download, self.name, name, revision=self.commit)
            ask_hub(self.name, download, self._patient, name)
            if name in large:  # the hub's own progress bar shows only on a terminal
                print(f"Fetched {large.index(name) + 1} of {len(large)}: {name}", file=sys.stderr)


def _resolve(model: str, revision: str, landmarks: Sequence[str], patient: bool) -> str:
    if re.fullmatch(_COMMIT, revision):
        return revision
    failure = HubError(f"the hub named no commit of {model}: check HF_ENDPOINT, and any proxy")
    for name in landmarks:
        try:
            commit = _metadata(model, name, revision, patient).commit_hash
        except AbsentFileError as error:
            commit, failure = error.commit, error
        if re.fullmatch(_COMMIT, commit or ""):
            return commit
    raise failure


def _cached_candidates(model: str, last: str | None, revision: str | None) -> Iterator[str]:
    """With no revision asked for, any earlier state of the main branch will do."""
    yield from filter(None, [last])
    if not revision:
        yield from hub_cache.unnamed_commits(model)


def _remember_branch(repository: Repository, branch: str, landmarks: Sequence[str]) -> None:
    """huggingface_hub notes a branch's commit when it is asked for a file by the branch's name."""
    from huggingface_hub import hf_hub_download

    name = next(name for name in landmarks if (repository.folder / name).is_file())
    with contextlib.suppress(ModelError):  # the model has loaded
        by_branch = partial(hf_hub_download, repository.name, name, revision=branch)
        ask_hub(repository.name, by_branch, patient=True)


def _load_from_hub(
    model: str,
    landmarks: Sequence[str],
    load: Callable[[Repository], Loaded],
    revision: str | None,
    patient: bool = False,
) -> Loaded:
    """A busy hub is waited for only once the cache has proved not to be enough."""
    branch = revision or "main"
    cached = {name: hub_cache.cached_commit(model, branch, name) for name in landmarks}
    wanted = last = next(filter(None, cached.values()), None)
    try:
        # Asking for one that it is known to have spares a request.
        likeliest = sorted(landmarks, key=lambda name: not cached[name])
        wanted = _resolve(model, branch, likeliest, patient)
        loaded = load(repository := _HubCommit(model, wanted, branch, patient))
    except HubError as error:
        for commit in _cached_candidates(model, last, revision):
            with contextlib.suppress(_NotDownloadedError):
                loaded = load(_CachedCommit(model, commit))
                if commit != wanted or not isinstance(error, UnreachableHubError):
                    message = f"using commit {commit[:7]} of {model} from the cache, since {error}"
                    warnings.warn(message, stacklevel=2)
                return loaded
        if patient or not isinstance(error, BusyHubError) or error.model != model:
            raise
        wait_or_raise(error)
    else:
        # Only now, so that a download that breaks off leaves the branch on a commit that loads.
        if wanted not in (last, branch):
            _remember_branch(repository, branch, landmarks)
        return loaded
    return _load_from_hub(model, landmarks, load, revision, patient=True)


def load_from(
    model: str,
    landmarks: Sequence[str],
    load: Callable[[Repository], Loaded],
    revision: str | None = None,
) -> Loaded:
    """Calls `load` on a folder, or on a hub id that may end in @REVISION.

    It should have one of the `landmarks`. If the hub fails, `load` is called again on the commits
    in the cache, until one is enough.
    """
    if Path(model).is_dir():
        if revision:
            raise ValueError(f"revision is for a model on the hub, but {model} is a folder")
        return load(Repository(model, Path(model)))
    name, at, own = model.partition("@")
    if Path(model).exists() or not re.fullmatch(_HUB_ID, name):
        raise ModelError(
            f"{model} is neither a model's folder nor a hub id such as facebook/dinov2-small"
        )
    if at and revision and revision != own:
        raise ValueError(f"{model} names its own revision, so drop revision={revision!r}")
    if (at or revision) and not re.fullmatch(_REVISION, revision := revision or own):
        raise ValueError(f"revision must be a branch, a tag or a commit, not {revision!r}")
    return _load_from_hub(name, landmarks, load, revision)


def origin_of(model: Any) -> Repository | None:
    """Where transformers loaded this from, as far as that is on the disk. The hub is not asked."""
    name = getattr(model, "name_or_path", None)
    if name and Path(name).is_dir():
        return Repository(name, Path(name))
    if not (name and re.fullmatch(_HUB_ID, name)):
        return None
    # Later versions of transformers don't note the commit.
    noted = getattr(model.config, "_commit_hash", None)
    last = noted or hub_cache.cached_commit(name, "main", "config.json")
    commit = next(_cached_candidates(name, last, None), None)
    return _CachedCommit(name, commit) if commit else None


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

    def fetch(repository: Repository) -> tuple[Path, str | None]:
        repository.fetch([name])
        return repository.folder / name, repository.commit

    return load_from(model, [name], fetch)
