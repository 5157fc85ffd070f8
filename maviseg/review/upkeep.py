"""Keeping the masks that nobody has touched in step with the search and the done photographs."""

from collections.abc import Sequence
from typing import NamedTuple

from maviseg.core.prototypes import PrototypeBank, digest_of_bank
from maviseg.io import files
from maviseg.review.carrying import MOST_EXAMPLES, MOST_TRIALS, Carrying
from maviseg.review.folder import Folder, Row
from maviseg.review.picture import Models, Picture
from maviseg.review.search import Search
from maviseg.review.sheet import Sheet, Start
from maviseg.runs.failures import complaint_about


def _digest(*things: object) -> str:
    return files.digest_of(ascii(things).encode())


class _Plan(NamedTuple):
    """What the masks are to be made by. Each mask notes the digests that it was made by."""

    search: Search
    bank: PrototypeBank | None = None
    made: str | None = None  # none until there is something to go by
    carried: str | None = None

    def remakes(self, row: Row) -> bool:
        """A mask that a command made is never replaced by the app's own search."""
        return bool(self.made) and (row.stamp is None or row.search not in (None, self.made))

    def carries(self, row: Row) -> str | None:
        """Without words, the app's own masks come from the examples in the first place."""
        own = self.remakes(row) or row.search
        return None if own and not self.search.by_name else self.carried

    def is_due(self, row: Row) -> bool:
        outdated = bool(row.stamp) and row.examples != self.carries(row)
        return not row.by_person and (self.remakes(row) or outdated)


class Upkeep:
    """`flags` tell these models from others. Only `waiting` may be called from another thread."""

    def __init__(
        self,
        folder: Folder,
        models: Models,
        objects: bool,
        given: PrototypeBank | None = None,
        flags: Sequence[str] = (),
    ) -> None:
        self._folder, self._models, self._objects, self._given = folder, models, objects, given
        self._identity = objects, tuple(flags), given and digest_of_bank(given)
        self.carrying, self._plan = Carrying(given), _Plan(Search())
        self.problems: dict[str, str] = {}  # by photograph
        self._passed_over: set[tuple[object, ...]] = set()

    def _examples(self) -> dict[tuple[str, float | None], Row]:
        done = sorted((row.done, key) for key, row in self._folder.rows.items() if row.done)
        return {(key, when): self._folder.rows[key] for when, key in done[-MOST_EXAMPLES:]}

    def _unlearnt(self) -> list[tuple[str, float | None]]:
        known = self.carrying, self._passed_over
        return [key for key in self._examples() if not any(key in each for each in known)]

    def _planned(self, search: Search) -> _Plan:
        carrying = self.carrying
        wanted = search.carrying != "never" and len(carrying) and carrying.usable
        examples = _digest([key for key in self._examples() if key in carrying]) if wanted else None
        bank = carrying.usable if examples and not search.by_name else self._given
        asked = search.model_dump(exclude={"carrying"}), self._identity
        made = _digest(asked, search.by_name or examples) if search.by_name or bank else None
        gains = search.carrying == "always" or carrying.helps
        return _Plan(search, bank, made, examples if gains else None)

    def _due(self) -> list[Row]:
        plan = self._plan
        due = filter(plan.is_due, self._folder.rows.values())
        return [row for row in due if (row.key, *plan[2:]) not in self._passed_over]

    def waiting(self) -> tuple[int, set[str]]:
        """How many done photographs are yet to be learnt from, and whose masks are to be made."""
        return len(self._unlearnt()), {row.key for row in self._due()}

    def found(self, picture: Picture, search: Search) -> Start | None:
        """By the search itself."""
        plan, ready = self._planned(search), self._models.open(picture.photograph, reused=False)
        if (result := search.segment(ready, plan.bank, self._objects)) is None:
            return None
        result = result if self._objects else result.without_specks()
        return Start.of(result, picture.pixels, self._objects)

    def _make(self, row: Row) -> None:
        if self._folder.is_persons(row.key):
            return
        plan, picture = self._plan, Picture.read(self._folder.path_of(row.key))
        sheet = self._folder.open(row.key, picture, self._objects)[0]
        row = self._folder.rows[row.key]  # opening it may have shown that its mask is outdated
        first, search = (sheet.first or sheet.start) if sheet else None, row.search
        if plan.remakes(row):
            first, search = self.found(picture, plan.search), plan.made
        if first is None:
            return
        sheet = Sheet(start=first)
        if examples := plan.carries(row):
            ready = self._models.open(picture.photograph, reused=False)
            sheet = Sheet(start=self.carrying.carried(ready, first), first=first)
        self._folder.offer(row.key, picture, sheet, search, examples)

    def _learn(self, key: tuple[str, float | None], tried: bool) -> None:
        picture = Picture.read(self._folder.path_of(key[0]))
        if sheet := self._folder.open(key[0], picture, False)[0]:
            ready = self._models.open(picture.photograph, reused=False)
            self.carrying.learn(key, ready, sheet, tried)

    def step(self, search: Search, soon: Sequence[str] = ()) -> bool:
        """Does one photograph, and says whether there was one. The keys in `soon` go first."""
        self.carrying.keep_only(self._examples())
        if unlearnt := self._unlearnt():
            row = self._folder.rows[unlearnt[0][0]]
        else:
            self._plan = self._planned(search)
            if not (due := self._due()):
                return False
            places = {key: place for place, key in enumerate(dict.fromkeys(soon))}
            row = min(
                due, key=lambda r: (places.get(r.key, len(soon)), bool(r.stamp), -(r.doubt or 0))
            )
        try:
            self._learn(unlearnt[0], len(unlearnt) <= MOST_TRIALS) if unlearnt else self._make(row)
            self.problems.pop(row.key, None)
        except Exception as error:
            self.problems[row.key] = complaint_about(row.path, error)
        if unlearnt and unlearnt[0] not in self.carrying:
            self._passed_over.add(unlearnt[0])
        elif not unlearnt and self._plan.is_due(self._folder.rows[row.key]):
            self._passed_over.add((row.key, *self._plan[2:]))
        return True
