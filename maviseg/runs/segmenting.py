"""The jobs of `segment`: from a photograph to its files, or to its capture."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from maviseg.capture.capture import Capture, capture_bytes, capture_of
from maviseg.common import sources
from maviseg.core.objects import Object
from maviseg.core.prototypes import digest_of_bank
from maviseg.core.specks import labels_in
from maviseg.core.staged import REFINE_DEFAULTS, require_settings
from maviseg.core.vocabulary import background_class
from maviseg.io import files, provenance
from maviseg.io.digests import Digests, digest_of_pixels
from maviseg.io.images import UnreadableImageError
from maviseg.masks.stored_objects import objects_bytes
from maviseg.pipeline.prepared import PreparedImage
from maviseg.pipeline.query import Query
from maviseg.pipeline.segmentation import Segmentation
from maviseg.runs.failures import complaint_about
from maviseg.runs.jobs import Failure, Input, Job
from maviseg.runs.kept_captures import capture_in, placed
from maviseg.runs.outputs import Outputs
from maviseg.runs.photographs import digest_of, photograph_in
from maviseg.segmenter import Segmenter


def with_recipe(stamp: str | None, recipe: str) -> str | None:
    return stamp and files.digest_of((stamp + recipe).encode())


@dataclass
class Capturing(Job):
    segmenter: Segmenter
    query: Query

    def __call__(self, one: Input) -> Capture | Failure | None:
        try:
            ready = self.segmenter.open(photograph_in(one.files[0]))
            return placed(capture_of(ready, self.query), "cpu")
        except UnreadableImageError:
            return None  # segmenting it will say so
        except Exception as error:
            return Failure(complaint_about(one.files[0].name, error))


class Order(NamedTuple):
    """What `Segmenting` is told of a photograph. A second file is a capture to use."""

    stamp: str | None  # if not the digest of its content
    wants_capture: bool


class _Opened(NamedTuple):
    ready: PreparedImage
    query: Query
    digests: Digests


@dataclass
class Segmenting(Job):
    segmenter: Segmenter  # for the query
    query: Query
    options: Mapping[str, Any]  # refine's
    min_area: float = 0
    cutouts: bool = False
    crop: bool = False  # the cut-outs

    def __post_init__(self) -> None:
        require_settings({**REFINE_DEFAULTS, **self.options})
        model, bank, clicks = self.segmenter.model, self.query.bank, self.query.clicks
        self.vocabulary, spoken = self.query.vocabularies(model)
        self.classes, self.weights = self.vocabulary.classes, model.source["weights"]
        if spoken:
            model.check_concepts(spoken.words)
        if clicks is not None:
            model.require_clicks()
            names = self.query.clicks_by_class(self.vocabulary)
            self.classes = {name: self.classes.get(name, (name,)) for name in names}
        # By label, the ending of each class's file, or the longest of its objects' files.
        self.cutout_endings = {
            label: provenance.cutout_ending(label, name, 9999 if self.query.objects else None)
            for label, name in enumerate(self.classes)
            if self.cutouts and not background_class([name])
        }
        identity = sources.settings_of(model.source), model.job_precision
        # Left out when unused, as in the masks of releases that had none of them.
        newer: dict[str, Any] = {"min_area": self.min_area, "cutouts": self.cutouts}
        newer |= {"crop": self.crop, "words": self.query.by_example(model) and spoken}
        newer["fitted"] = clicks and tuple(self.classes)
        if self.query.objects:
            models = self.segmenter.object_models.describe(self.query.names_things(model))
            newer["objects"] = models, self.query.min_score, self.query.boxes
        options = {**self.options, **{name: value for name, value in newer.items() if value}}
        refinement = bank and digest_of_bank(bank), self.segmenter.edges, sorted(options.items())
        # All that a photograph's outputs depend on but the weights, and all that its capture does.
        self.recipe = ascii((identity, self.vocabulary, clicks, refinement))
        self.capture_recipe = ascii((identity, self.vocabulary, self.weights))

    @property
    def together(self) -> int:
        return 1 if self.query.objects else self.segmenter.model.photographs_at_once

    def _cutouts_of(self, result: Segmentation) -> dict[str, bytes]:
        things: Iterable[tuple[int, int | None, str | Object]]
        if self.query.objects:
            things = ((result.classes.index(o.name), n, o) for n, o in enumerate(result.objects, 1))
        else:
            things = ((label, None, result.classes[label]) for label in labels_in(result.labels))
        made = {}
        for label, number, thing in things:
            if label in self.cutout_endings:
                picture = result.cutout(thing, crop=self.crop and number is not None)
                if box := picture.getbbox():  # none where the photograph itself is transparent
                    ending = provenance.cutout_ending(label, result.classes[label], number)
                    picture = picture.crop(box) if self.crop else picture
                    made[ending] = provenance.png_bytes(picture, "cut-out")
        return made

    def _open(self, one: Input) -> _Opened:
        photograph = photograph_in(one.files[0])
        digests = Digests(digest_of(one.files[0]), digest_of_pixels(photograph.image))
        if one.files[1:] and not self.query.objects:
            kept = placed(capture_in(one.files[1]), self.segmenter.model.device)
            return _Opened(kept.open(photograph), Query(bank=self.query.bank), digests)
        return _Opened(self.segmenter.open(photograph), self.query, digests)

    def _segment(self, one: Input, opened: _Opened) -> Outputs:
        (ready, query, digests), (stamp, wants_capture) = opened, one.extra
        if len(self.classes) == 1:  # the command has said so once
            warnings.filterwarnings("ignore", "scores has one column")
        result = ready.segment(query, self.segmenter.edges, **self.options)
        result = result.without_specks(self.min_area) if self.min_area else result
        extras = self._cutouts_of(result) if self.cutouts else {}
        if self.query.objects:
            extras[provenance.OBJECTS] = objects_bytes(result.objects)
        if wants_capture:
            extras = {provenance.CAPTURE: capture_bytes(capture_of(ready, query)), **extras}
        job = with_recipe(stamp or digests.file, self.recipe)
        return Outputs.of(result, extras, digests, job=job, weights=self.weights)

    def several(self, inputs: Sequence[Input]) -> Iterator[Outputs | Failure]:
        """A GPU encodes them at once."""

        def attempt(step: Any, one: Input, *arguments: Any) -> Any:
            try:
                return step(one, *arguments)
            except Exception as error:
                return Failure(complaint_about(one.files[0].name, error))

        group = [attempt(self._open, one) for one in inputs]
        opened = (each for each in group if isinstance(each, _Opened))
        if len(new := [each.ready for each in opened if each.query is self.query]) > 1:
            # Each then runs alone, which needs less memory, and blames the right one.
            with contextlib.suppress(MemoryError, ValueError):
                PreparedImage.encode_together(new, self.query)
        for one, each in zip(inputs, group, strict=True):
            yield each if isinstance(each, Failure) else attempt(self._segment, one, each)
