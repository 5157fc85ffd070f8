"""A segmenter that goes to a worker as the arguments that it was made with."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from maviseg.common import sources
from maviseg.segmenter import Segmenter

_SMALL_FILES = "anchors", "rivals"  # which go along
_MODELS = "model", "features_model", "sam", "transformer"  # which a worker must have, or fetch


class PortableSegmenter(Segmenter):
    """`here` is its device in this process. A worker's is the one that was asked for."""

    def __init__(self, model: Any = None, *, here: str | None = None, **options: Any) -> None:
        self._arguments = {"model": model, **options}
        options["device"] = here or options.get("device")
        super().__init__(model, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments, folders = dict(self._arguments), []
        small = {n: Path(arguments[n]) for n in _SMALL_FILES if arguments.get(n)}
        for name in _MODELS:
            if arguments.get(name) and (path := Path(arguments[name]).expanduser()).exists():
                folders.append(path.absolute())
                arguments[name] = str(folders[-1])
        contents = {name: (path.name, path.read_bytes()) for name, path in small.items()}
        return _made_again, (arguments, contents, folders, dict(self.model_for(None).source))


def _made_again(
    arguments: dict[str, Any],
    contents: Mapping[str, tuple[str, bytes]],
    folders: list[Path],
    source: Mapping[str, Any],
) -> Segmenter:
    for folder in folders:
        if not folder.exists():
            raise ValueError(f"it lacks the model {folder}. Copy that there, or give a hub id")
    with tempfile.TemporaryDirectory(prefix="maviseg-") as scratch:
        for name, (file, content) in contents.items():
            Path(scratch, name).mkdir()
            arguments[name] = Path(scratch, name, file)
            arguments[name].write_bytes(content)
        own = (segmenter := Segmenter(**arguments)).model_for(None).source
    if changes := sources.differences(source, own):
        raise ValueError(f"its model differs from this machine's in {', '.join(changes)}")
    return segmenter
