"""What the server does about one photograph. Each request says all that it depends on."""

import base64
import hashlib
import io
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import maviseg
from maviseg.app import pictures
from maviseg.app.cache import Cache, DroppedError
from maviseg.app.examples import Bank, bank_for, id_of_given
from maviseg.app.models import Setup
from maviseg.app.work import About, Work
from maviseg.common.errors import EXPECTED
from maviseg.core.prototypes import bank_bytes
from maviseg.core.specks import labels_in
from maviseg.core.vocabulary import background_class
from maviseg.io import drawing, provenance
from maviseg.review import tools
from maviseg.review.folder import Folder
from maviseg.review.picture import Picture
from maviseg.review.sheet import Sheet, Start, classes_in
from maviseg.review.stored import reduced

# The most that is kept of photographs' files, of those photographs opened, and of examples.
FILE_BYTES, PREPARED_BYTES, EXAMPLE_BYTES = 200 * 10**6, 400 * 10**6, 200 * 10**6
_PIXEL_BYTES, _MODEL_BYTES = 7, 20 * 10**6  # for a photograph's pixels, and for all else of it


class Editing(About):
    gesture: tools.Gesture


def _id_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def require_photograph(source: Any, name: object) -> None:
    if provenance.is_our_mask(source):
        raise ValueError(
            f"{name} is a mask, not a photograph. To see masks on their photographs, run: "
            "maviseg app PHOTOS --masks MASKS"
        )


def _not_found(result: maviseg.Segmentation) -> list[str]:
    present = labels_in(result.labels)
    absent = (name for label, name in enumerate(result.classes) if label not in present)
    return [name for name in absent if not background_class([name])]


class Service:
    """Whatever runs SAM for an edit must keep to one thread, and the other models to one."""

    def __init__(self, setup: Setup, folder: Folder | None = None) -> None:
        self._first, self._folder = setup, folder
        self._files = Cache[tuple[bytes, str]](FILE_BYTES)  # with their names
        self._pictures = Cache[Picture](PREPARED_BYTES)
        self._examples = Cache[Bank](EXAMPLE_BYTES)
        self._last: tuple[object, maviseg.Segmentation | None] | None = None

    @property
    def setup(self) -> Setup:
        return self._first.latest()

    def _own_photographs(self) -> dict[str, Path]:
        """Those that the command chose, by their ids. The last is for a new tab."""
        paths = filter(None, (self._first.photograph, self.setup.photograph))
        return {_id_of(bytes(path.absolute())): path for path in paths}

    def describe(self) -> dict[str, Any]:
        setup, own = self.setup, self._own_photographs().items()
        named = [{"id": key, "name": bytes(path).decode(errors="replace")} for key, path in own]
        return {
            "photograph": named[-1] if named else None,
            "folder": self._folder is not None,
            "waiting": setup.waiting,
            "limitation": setup.limitation,
            "takesWords": setup.takes_words,
            "takesClicks": setup.takes_clicks,
            "objects": setup.objects,
            "search": setup.search.model_dump(),
            "given": setup.examples
            and {"id": id_of_given(setup.examples), "names": setup.examples.concepts},
        }

    def drop_idle(self) -> None:
        self._last = None
        for cache in (self._files, self._pictures, self._examples):
            cache.drop_idle()

    def _read(self, key: str) -> Picture:
        if path := self._folder.path_of(key) if self._folder else self._own_photographs().get(key):
            return Picture.read(path)
        content, name = self._files[key]
        require_photograph(io.BytesIO(content), name)
        return Picture.uploaded(name, content)

    def picture(self, key: str) -> Picture:
        known = key, self._folder and self._folder.edition_of(key)
        try:
            return self._pictures[known]
        except DroppedError:
            picture = self._read(key)
        size = _PIXEL_BYTES * math.prod(picture.size) + _MODEL_BYTES
        self._pictures.put(known, picture, PREPARED_BYTES if self.setup.denoises else size)
        return picture

    def take_photograph(self, content: bytes, name: str) -> dict[str, str]:
        self._files.put(key := _id_of(content), (content, name), len(content))
        return {"id": key}

    def show_photograph(self, key: str) -> bytes:
        image = self.picture(key).reduced(pictures.LARGEST_SHOWN).image
        return pictures.encoded(image, "JPEG", quality=90)

    def prepare(self, key: str) -> None:
        """For the first click on it."""
        if (setup := self.setup).loaded and setup.objects:
            self.picture(key).sight(setup).embed()
        elif setup.loaded and setup.takes_clicks:
            self.picture(key).ready(setup)

    def edit(self, asked: Editing) -> dict[str, Any]:
        picture = self.picture(asked.photograph)
        outcome = tools.edited(picture, self.setup, asked.sheet, asked.gesture)
        edits = [each.model_dump(exclude_none=True) for each in outcome.edits]
        return outcome._asdict() | {"edits": edits}

    def _searched(self, work: Work, preview: bool) -> maviseg.Segmentation | None:
        """Objects are never previewed, so that those of a start are the ones that were shown."""
        setup, picture = self.setup, self.picture(work.photograph)
        bank = bank_for(work, setup, self._examples, self.picture)
        side = pictures.PREVIEW_SIDE if preview and not setup.objects else None
        key = setup, bank, side, work.model_dump(exclude={"examples", "cutout", "crop"})
        if not (setup.objects and (last := self._last) and last[0] == key):
            last = key, work.segment(picture.ready(setup), bank, setup.objects, side)
            self._last = last if setup.objects else None
        return last[1]

    def start(self, work: Work) -> dict[str, Any]:
        """A sheet of what the search gives."""
        picture, setup = self.picture(work.photograph), self.setup
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the preview has shown what matters
            result = self._searched(setup.settled(work), preview=False)
        if result is None:
            return picture.blank(setup.objects).model_dump()
        return Sheet(start=Start.of(result, picture.pixels, setup.objects)).model_dump()

    def _whole(self, work: Work, sheet: Sheet) -> maviseg.Segmentation:
        (picture := self.picture(work.photograph)).require(sheet)
        photograph = picture.photograph
        return replace(sheet.result(work.names, photograph.image), _rgba=photograph.rgba)

    def _drawn(self, work: Work, result: maviseg.Segmentation, things: Any) -> dict[str, Any]:
        side = pictures.PREVIEW_SIDE if work.cutout else pictures.LARGEST_SHOWN
        shape, small = result.labels.shape, result
        if max(shape) > side:
            photograph = self.picture(work.photograph).reduced(side)
            small = replace(reduced(result, photograph.image), _rgba=photograph.rgba, clicked=())
        picture = (
            pictures.encoded(small.cutout(work.cutout), compress_level=1)
            if work.cutout
            else pictures.tints(small)
        )
        return {
            "picture": base64.b64encode(picture).decode(),
            "size": shape[::-1],
            "objects": pictures.outlines(things, shape),
        }

    def mask(self, work: Work) -> dict[str, Any]:
        """The preview, and all that goes with it. An error in the search is only a message."""
        answer: dict[str, Any] = {"colours": drawing.hex_colours(work.names), "messages": []}
        if work.sheet:
            return answer | self._drawn(work, self._whole(work, work.sheet), work.sheet.things())
        setup, messages = self.setup, []
        ready, work = self.picture(work.photograph).ready(setup), setup.settled(work)
        bank = bank_for(work, setup, self._examples, self.picture)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                if result := self._searched(work, preview=True):
                    whole = result.labels, result.classes
                    things = result.objects if setup.objects else classes_in(*whole)
                    answer |= self._drawn(work, result, dict(enumerate(things)))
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
        """At the photograph's full size."""
        if kind == "bank":
            return bank_file(bank_for(work, self.setup, self._examples, self.picture))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            sheet, settled = work.sheet, self.setup.settled(work)
            result = self._whole(work, sheet) if sheet else self._searched(settled, preview=False)
        if result is None:
            raise ValueError("There is no mask yet.")
        if kind == "mask":
            digests = {"pixels": self.picture(work.photograph).pixels}
            labels = {"labels": result.classes, "digests": digests}
            return provenance.png_bytes(result.mask(), kind, labels=labels)
        if kind == "overlay":
            return provenance.png_bytes(result.overlay(), kind)
        return provenance.png_bytes(result.cutout(work.cutout or "", crop=work.crop), kind)


def bank_file(bank: Bank | None) -> bytes:
    if bank is None:
        raise ValueError("There is no bank yet. Make a mask, and press Done.")
    return bank_bytes(bank)
