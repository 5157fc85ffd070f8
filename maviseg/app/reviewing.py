"""What the server does about a whole folder."""

import contextlib
import functools
import os
import secrets
import time
from typing import Annotated, Any

from pydantic import BaseModel, Field

from maviseg.app import pictures
from maviseg.app.service import Service, bank_file
from maviseg.app.work import Saving
from maviseg.common.errors import EXPECTED
from maviseg.review.folder import Folder, Row
from maviseg.review.search import Search
from maviseg.review.settings import write_search
from maviseg.review.sheet import Sheet
from maviseg.review.upkeep import Upkeep

_ABSENT_SECONDS = 90  # a browser lets a hidden tab speak only once a minute
_QUIET_SECONDS = 2  # after an edit, since the next would have to share the processor


class Looking(BaseModel):
    run: str | None = None  # of the server, and
    turn: int = 0  # of the folder, when the page last asked
    soon: Annotated[list[str], Field(max_length=8)] = []  # the photograph in view, and the next


def _described(row: Row) -> dict[str, Any]:
    name = os.fsencode(row.name).decode(errors="replace")
    known = {"stamp": row.stamp, "found": row.found, "doubt": row.doubt, "done": bool(row.done)}
    return {"id": row.key, "name": name, **known}


class Reviewing:
    def __init__(self, service: Service, folder: Folder, search: Search) -> None:
        self._service, self.folder, self._search = service, folder, search
        self._run, self._soon, self._problem = secrets.token_hex(8), list[str](), ""
        self._looked = self._edited = -float(_ABSENT_SECONDS)

    @functools.cached_property
    def _upkeep(self) -> Upkeep:
        """Only once the models have loaded."""
        setup = self._service.setup
        return Upkeep(self.folder, setup, setup.objects, setup.examples, setup.flags)

    def _state_of_upkeep(self, key: str | None) -> dict[str, Any]:
        if not self._service.setup.loaded:
            return {}
        upkeep = self._upkeep
        learning, due = upkeep.waiting()
        return {
            "learning": learning,
            "due": len(due),
            "coming": key in due,
            "examples": len(upkeep.carrying),
            "helps": upkeep.carrying.helps,
            "problem": self._problem or upkeep.problems.get(key or ""),
        }

    def look(self, asked: Looking) -> dict[str, Any]:
        """What has changed since the page last asked."""
        self._looked, self._soon = time.monotonic(), asked.soon
        key, version, edition = next(iter(asked.soon), None), None, None
        # Not while an export holds the folder, when nothing can have changed.
        if key and self.folder.writing.acquire(blocking=False):
            with contextlib.suppress(*EXPECTED):
                edition, version = self.folder.edition_of(key), self.folder.version_of(key)
            self.folder.writing.release()
        since, turn = asked.turn if asked.run == self._run else -1, self.folder.turn
        return {
            "run": self._run,
            "turn": turn,
            "rows": [_described(row) for row in self.folder.rows.values() if row.turn > since],
            "search": self._search.model_dump(),
            "version": version,
            "edition": edition,
            "upkeep": self._state_of_upkeep(key),
        }

    def change_search(self, search: Search) -> None:
        write_search(self.folder, search)
        self._search = search

    def open(self, key: str) -> dict[str, Any]:
        edition = self.folder.edition_of(key)  # first, so that it is never newer than the picture
        picture, apart = self._service.picture(key), self._service.setup.objects
        sheet, version = self.folder.open(key, picture, apart)
        return {
            "sheet": (sheet or picture.blank(apart)).model_dump(exclude_none=True),
            "version": version,
            "edition": edition,
        }

    def save(self, asked: Saving) -> dict[str, Any]:
        key, picture = asked.photograph, self._service.picture(asked.photograph)
        self._edited = -_QUIET_SECONDS if asked.sheet.done else time.monotonic()
        version = self.folder.save(key, picture, asked.sheet, asked.names, asked.version)
        return {"version": version, "row": _described(self.folder.rows[key])}

    def thumbnail(self, key: str) -> bytes:
        record = self.folder.record_of(key)
        own = self.folder.own
        masks = [*own.corrections(record), record.mask] if record else []
        mask = next((path for path in masks if path.is_file()), None)
        return pictures.thumbnail(self.folder.path_of(key), record, mask, self._search.names)

    def _loaded_upkeep(self) -> Upkeep:
        if not (setup := self._service.setup).loaded:
            raise ValueError(setup.limitation)
        return self._upkeep

    def start(self, key: str) -> dict[str, Any]:
        """A sheet of what the search gives now."""
        picture, setup = self._service.picture(key), self._service.setup
        start = self._loaded_upkeep().found(picture, setup.settled(self._search))
        return (Sheet(start=start) if start else picture.blank(setup.objects)).model_dump()

    def bank(self) -> bytes:
        return bank_file(self._loaded_upkeep().carrying.bank)

    def step(self) -> bool:
        """Of the upkeep, while a page is open. It says whether to go on at once."""
        setup, now = self._service.setup, time.monotonic()
        if not setup.loaded or now > self._looked + _ABSENT_SECONDS:
            return False
        if now < self._edited + _QUIET_SECONDS:
            return False
        try:
            busy, self._problem = self._upkeep.step(setup.settled(self._search), self._soon), ""
        except Exception as error:  # that every photograph would meet, and the page shows
            busy, self._problem = False, f"No masks can be made: {error}"
        return busy
