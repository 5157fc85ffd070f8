"""What the server does for a page. It knows no tabs: each request says all that it depends on."""

import base64
import functools
import hashlib
import io
import math
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import maviseg
from maviseg.app import pictures
from maviseg.app.cache import Cache
from maviseg.app.models import Setup
from maviseg.app.work import Example, Work
from maviseg.core.prototypes import digest_of_bank
from maviseg.core.specks import labels_in
from maviseg.core.vocabulary import background_class
from maviseg.io import drawing, provenance
from maviseg.io.digests import digest_of_pixels

Bank = maviseg.PrototypeBank

# The most that is kept of photographs' files, of those photographs prepared, and of examples.
FILE_BYTES, PREPARED_BYTES, EXAMPLE_BYTES = 200 * 10**6, 400 * 10**6, 200 * 10**6
_PIXEL_BYTES, _MODEL_BYTES = 7, 20 * 10**6  # for a photograph's pixels, and for all else of it
# What the library raises for a cause that it names.
EXPECTED = (ImportError, MemoryError, OSError, ValueError)


def _id_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@functools.lru_cache(maxsize=1)
def _id_of_given(bank: Bank) -> str:
    """By its content, or a tab from before a restart would put its names on another bank."""
    return f"given-{digest_of_bank(bank)}"


def _size_of(bank: Bank) -> int:
    return bank.sums.nbytes + (bank.examples.vectors.nbytes if bank.examples else 0)


def _renamed(bank: Bank, example: Example) -> Bank | None:
    now = dict(zip(bank.concepts, example.names, strict=True))
    if not (kept := tuple(filter(None, now.values()))):
        return None
    gone = [name for name in now if not now[name]]
    bank = bank.without(gone) if gone else bank
    return bank if bank.concepts == kept else replace(bank, concepts=kept)


def _bank_file(bank: Bank) -> bytes:
    with tempfile.TemporaryDirectory(prefix="maviseg-") as folder:
        bank.save(path := Path(folder, "bank"))
        return path.read_bytes()


def _not_found(result: maviseg.Segmentation) -> list[str]:
    present = labels_in(result.labels)
    absent = (name for label, name in enumerate(result.classes) if label not in present)
    return [name for name in absent if not background_class([name])]


class Service:
    """It serves one thread at a time."""

    def __init__(self, setup: Setup) -> None:
        self._first = self._setup = setup
        self._files = Cache[tuple[bytes, str]](FILE_BYTES)  # with their names
        self._prepared = Cache[maviseg.PreparedImage](PREPARED_BYTES)
        self._examples = Cache[Bank](EXAMPLE_BYTES)

    def _current(self) -> Setup:
        if (latest := self._setup.latest()) is not self._setup:
            self._setup, self._prepared = latest, Cache(PREPARED_BYTES)
        return latest

    def _own_photographs(self) -> dict[str, Path]:
        """Those that the command chose, by their ids. The last is for a new tab."""
        paths = self._first.photograph, self._first.latest().photograph
        return {_id_of(bytes(path.absolute())): path for path in paths}

    def describe(self) -> dict[str, Any]:
        """This alone may be called from any thread."""
        setup, (*_, (key, path)) = self._first.latest(), self._own_photographs().items()
        return {
            "photograph": {"id": key, "name": bytes(path).decode(errors="replace")},
            "waiting": setup.waiting,
            "limitation": setup.limitation,
            "takesWords": setup.takes_words,
            "takesClicks": setup.takes_clicks,
            "given": setup.examples
            and {"id": _id_of_given(setup.examples), "names": setup.examples.concepts},
        }

    def drop_idle(self) -> None:
        for cache in (self._files, self._prepared, self._examples):
            cache.drop_idle()

    def _ready(self, key: str) -> maviseg.PreparedImage:
        setup = self._current()
        if key not in self._prepared:
            if path := self._own_photographs().get(key):
                ready = setup.prepare(path, str(path))
            else:
                content, name = self._files[key]
                ready = setup.prepare(io.BytesIO(content), name)
            size = _PIXEL_BYTES * math.prod(ready.size) + _MODEL_BYTES
            self._prepared.put(key, ready, PREPARED_BYTES if setup.denoises else size)
        return self._prepared[key]

    def take_photograph(self, content: bytes, name: str) -> dict[str, str]:
        self._files.put(key := _id_of(content), (content, name), len(content))
        return {"id": key}

    def show_photograph(self, key: str) -> bytes:
        image = (ready := self._ready(key)).image
        del ready.image  # a copy, which it would otherwise keep
        return pictures.shown(image)

    def take_example(self, content: bytes) -> dict[str, Any]:
        with tempfile.TemporaryDirectory(prefix="maviseg-") as folder:
            (path := Path(folder, "example")).write_bytes(content)
            bank = Bank.load(path)
        self._examples.put(key := _id_of(content), bank, _size_of(bank))
        return {"id": key, "names": bank.concepts}

    def _bank(self, work: Work) -> Bank | None:
        """The same object for the same examples, since it is fitted when first used."""
        key = tuple((example.id, example.names) for example in work.examples)
        if key in self._examples:
            return self._examples[key]
        given, banks = self._current().examples, list[Bank]()
        for example in work.examples:
            bank = (
                given if given and example.id == _id_of_given(given) else self._examples[example.id]
            )
            banks += filter(None, [_renamed(bank, example)])
        if not banks:
            return None
        self._examples.put(key, merged := functools.reduce(Bank.merge, banks), _size_of(merged))
        return merged

    def mask(self, work: Work) -> dict[str, Any]:
        """The preview, and all that goes with it. An error in the mask is only a message."""
        ready, bank, setup = self._ready(work.photograph), self._bank(work), self._current()
        colours = drawing.hex_colours(work.names)
        answer: dict[str, Any] = {"colours": colours, "picture": None, "command": ""}
        messages = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                if result := work.segment(ready, bank, preview=True):
                    picture = (
                        pictures.encoded(result.cutout(work.cutout), compress_level=1)
                        if work.cutout
                        else pictures.tints(result)
                    )
                    answer["picture"] = base64.b64encode(picture).decode()
                    own_bank = bank is not None and bank is not setup.examples
                    answer["command"] = work.command(setup, ready.size, own_bank)
                    if work.by_name and (absent := _not_found(result)):
                        messages.append(f"Not found: {', '.join(absent)}.")
            except EXPECTED as error:
                messages.append(str(error))
        messages += [str(each.message) for each in caught if each.category is UserWarning]
        if bank:
            messages.append(
                f"Using examples from {bank.images} photograph{'s' * (bank.images > 1)}."
            )
        return answer | {"messages": list(dict.fromkeys(messages)), "seconds": dict(ready.seconds)}

    def file(self, kind: str, work: Work) -> bytes:
        """At the photograph's full size. An example is a bank of this mask alone."""
        bank = self._bank(work)
        if kind == "bank":
            if bank is None:
                raise ValueError("There is no bank yet. Make a mask, and add it as an example.")
            return _bank_file(bank)
        ready = self._ready(work.photograph)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the preview has shown what matters
            if (result := work.segment(ready, bank, preview=False)) is None:
                raise ValueError("There is no mask yet.")
            if kind == "example":
                if limitation := self._current().limitation:
                    raise ValueError(limitation)
                return _bank_file(maviseg.harvest([ready], masks=[result]))
        if kind == "mask":
            digests = {"pixels": digest_of_pixels(result.image)} if result.image else {}
            return provenance.png_bytes(
                result.mask(), kind, labels={"labels": result.classes, "digests": digests}
            )
        if kind == "overlay":
            return provenance.png_bytes(result.overlay(), kind)
        return provenance.png_bytes(result.cutout(work.cutout or "", crop=work.crop), kind)
