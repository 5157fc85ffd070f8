"""Options that several commands share."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from maviseg.io.class_lists import read_text
from maviseg.vocabulary import Concepts, Vocabulary


def _numbers(option: str, text: str, kind: type) -> list[Any]:
    numbers: list[Any] = []
    try:
        for part in text.split(","):
            span = re.fullmatch(r"\s*(\d{1,3})-(\d{1,3})\s*", part)
            numbers += (
                range(int(span[1]), int(span[2]) + 1) if span and kind is int else [kind(part)]
            )
    except ValueError:
        raise ValueError(f"{option} must be numbers separated by commas, not {text!r}") from None
    return numbers


@dataclass
class ModelOptions:
    model: Annotated[str, Option(help="A hub id or a folder: FLUX, SD3, CLIP or DINO.")]
    resolution: Annotated[
        str | None, Option(metavar="R", help="The model's input: a side, or WIDTHxHEIGHT.")
    ] = None
    anchors: Annotated[
        Path | None, Option(help="DINO: a safetensors file of named anchor tokens.")
    ] = None
    features_model: Annotated[
        str | None, Option(help="CLIP: a DINO model to supply the features.")
    ] = None
    layers: Annotated[str | None, Option(help="Blocks to read, such as 10-18 or 9,11.")] = None
    sigmas: Annotated[
        str | None, Option(help="FLUX, SD3: noise levels, such as 0.75,0.5,0.25.")
    ] = None
    features: Annotated[
        str | None, Option(help="FLUX, SD3: attention (default) or block outputs.")
    ] = None
    score_readout: Annotated[str | None, Option(help="FLUX: dot (default), softmax or linear.")] = (
        None
    )
    prompt: Annotated[str | None, Option(help="FLUX: the caption; empty by default.")] = None
    offload: Annotated[
        bool, Option("--offload", help="FLUX, SD3: keep one block at a time on the GPU.")
    ] = False
    device: Annotated[
        str | None, Option(help="Such as cpu or cuda:1; by default the best there is.")
    ] = None

    def keywords(self, device: str | None = None) -> dict[str, Any]:
        """The arguments of `Segmenter`. `device` is this process's own, under a launcher."""
        values = dict(vars(self))
        values["readout"] = values.pop("score_readout")
        values["device"] = (
            self.device if self.device not in (None, "cuda") else device or self.device
        )
        if self.resolution is not None:
            sides = re.fullmatch(r"\s*(\d+)\s*(?:[x×]\s*(\d+)\s*)?", self.resolution.lower())
            if not sides:
                raise ValueError(
                    f"--resolution must be like 448 or 672x448, not {self.resolution!r}"
                )
            values["resolution"] = int(sides[1]), int(sides[2] or sides[1])
        for name, kind in (("layers", int), ("sigmas", float)):
            if values[name] is not None:
                values[name] = _numbers(f"--{name}", values[name], kind)
        return values


@dataclass
class ConceptOptions:
    concepts: Annotated[
        str | None, Option(help='Classes, with | between words for one: "dog|puppy, sofa".')
    ] = None
    concepts_file: Annotated[
        Path | None, Option(help="The same in a text file, a class to a line.")
    ] = None
    background: Annotated[
        bool, Option("--background", help="Add a class of seven background words, as label 0.")
    ] = False

    def read(self) -> Concepts | None:
        if self.concepts_file is None:
            return None if self.concepts is None else Vocabulary.of(self.concepts).classes
        if self.concepts is not None:
            raise ValueError("give either --concepts or --concepts-file, not both")
        text = read_text(self.concepts_file)
        try:
            return Vocabulary.of(text).classes
        except ValueError as error:
            raise ValueError(f"{self.concepts_file}: {error}") from error


@dataclass
class RefineOptions:
    neighbors: Annotated[int | None, Option(help="Neighbours per token (60).")] = None
    bandwidth_rank: Annotated[
        int | None, Option(help="The neighbour that sets the bandwidth (7).")
    ] = None
    alpha: Annotated[
        float | None, Option(help="Share taken from neighbours at each step (0.9).")
    ] = None
    blend: Annotated[
        float | None, Option(help="Share of the diffused field in the result (0.98).")
    ] = None
    iterations: Annotated[
        int | None, Option(help="Diffusion steps (30); 0 switches diffusion off.")
    ] = None
    prototype_weight: Annotated[
        float | None, Option(help="Weight of the prototype channel (0.5).")
    ] = None

    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


Bank = Annotated[Path | None, Option(help="A prototype bank from `maviseg harvest`.")]
LeaveOut = Annotated[
    list[str] | None, Option(metavar="NAME", help="Give this concept no prototype. Repeatable.")
]


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Shows Typer the fields of each dataclass parameter as options of their own."""
    signature = inspect.signature(command)
    groups: dict[str, Any] = {
        name: p.annotation for name, p in signature.parameters.items() if is_dataclass(p.annotation)
    }

    @functools.wraps(command)
    def flattened(**values: Any) -> None:
        built = {
            name: group(**{f.name: values.pop(f.name) for f in fields(group)})
            for name, group in groups.items()
        }
        command(**values, **built)

    parameters = [
        each.replace(kind=each.KEYWORD_ONLY)
        for name, parameter in signature.parameters.items()
        for each in (
            inspect.signature(groups[name]).parameters.values() if name in groups else [parameter]
        )
    ]
    flattened.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    flattened.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flattened
