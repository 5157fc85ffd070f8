"""Loading chosen parts of a model from a repository."""

from pathlib import Path, PurePosixPath
from typing import Any

from torch import nn

from maviseg.models.loading import checkpoints, quantisation
from maviseg.models.loading.checkpoints import TRANSFORMERS, StoredWeights
from maviseg.models.loading.pixel_statistics import Statistics, read_statistics
from maviseg.models.loading.placement import Placement
from maviseg.models.loading.quiet import quiet_loading
from maviseg.models.loading.repository import Repository

_TOKENIZER_FILES = (
    "tokenizer_config.json",
    "special_tokens_map.json",
    "tokenizer.json",
    "vocab.json",
    "merges.txt",
    "spiece.model",
)


class Loader:
    """First names the parts, so that the whole download is known before any of it starts."""

    def __init__(self, repository: Repository, place: Placement, allow_pickle: bool) -> None:
        self.repository, self.place, self._allow_pickle = repository, place, allow_pickle
        # For the source: what was loaded, and from which commits.
        self.name, self.commits = repository.name, {"revision": repository.commit}
        self._files: list[str] = []
        self._checkpoints: dict[str, checkpoints.Checkpoint] = {}

    def name_of(self, folder: str) -> str:
        return f"{self.repository.name}/{folder}".rstrip("/")

    def want_weights(
        self, folder: str, stems: tuple[str, str], skeleton: nn.Module | None = None
    ) -> None:
        config = self.repository.read_json(str(PurePosixPath(folder, "config.json")))
        quantisation.require_plain_config(self.name_of(folder), config)
        needed = None if skeleton is None else set(skeleton.state_dict())
        self._checkpoints[folder] = checkpoints.find(
            self.repository, folder, stems, self.place.dtype, self._allow_pickle, needed
        )
        self._files += self._checkpoints[folder].files

    def want_tokenizer(self, folder: str) -> None:
        names = [
            name
            for name in _TOKENIZER_FILES
            if self.repository.has(str(PurePosixPath(folder, name)))
        ]
        if not (
            {"tokenizer.json", "spiece.model"} & set(names)
            or {"vocab.json", "merges.txt"} <= set(names)
        ):
            raise self.repository.lacks(f"no tokenizer in {folder or 'its top folder'}")
        self._files += [str(PurePosixPath(folder, name)) for name in names]

    def weights(self, folder: str) -> StoredWeights:
        names = self._checkpoints[folder].files
        weights = StoredWeights(self.repository.folder / name for name in names)
        quantisation.require_plain_weights(self.name_of(folder), weights.headers())
        return weights

    def model(self, kind: Any, folder: str, unused: str = "pooler.", dtype: Any = None) -> Any:
        self.weights(folder)  # the libraries would cast integers too
        model, report = kind.from_pretrained(
            self.repository.folder / folder,
            dtype=dtype or self.place.dtype,
            output_loading_info=True,
            local_files_only=True,
            **self._checkpoints[folder].keywords(),
        )
        missing = (key for key in report["missing_keys"] if not key.startswith(unused))
        checkpoints.require_complete(self.name_of(folder), missing)
        if unused == "decoder.":
            model.decoder = None
        return model.to(self.place.device)

    def tokenizer(self, kind: Any, folder: str) -> Any:
        return kind.from_pretrained(self.repository.folder / folder, local_files_only=True)

    def stock_model(self, kind: str) -> Any:
        """One of transformers' classes, by name. Importing that takes seconds, so it waits."""
        import transformers

        with quiet_loading(self.repository.name, transformers):
            return self.model(getattr(transformers, kind), "")

    def fetch(self) -> list[Path]:
        """Downloads all that is wanted, and returns where it lies."""
        self.repository.fetch(self._files)
        return [self.repository.folder / name for name in self._files]

    def fetch_vision_model(self, usual: Statistics, with_tokenizer: bool) -> Statistics:
        """Returns its pixel statistics."""
        self.want_weights("", TRANSFORMERS)
        if with_tokenizer:
            self.want_tokenizer("")
        statistics = read_statistics(self.repository, usual)
        self.fetch()
        return statistics
