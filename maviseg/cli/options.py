"""Flags that several commands share. As in flags.py, torch is imported only once they are read."""

import functools
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from maviseg.common import extras
from maviseg.common.defaults import MIN_SCORE, SAM_MODEL, SAM_RESOLUTION
from maviseg.common.names import clean_name

if TYPE_CHECKING:
    from maviseg.masks.class_list import ClassList

# The sections of --help, in order.
PANELS = (
    "What to look for",
    "Output",
    "Objects",
    "Model",
    "Diffusion models",
    "Loading",
    "Refinement",
    "Several machines",
)
_in_panels = [functools.partial(Option, rich_help_panel=panel) for panel in PANELS]
query_option, output_option, _object_option, model_option = _in_panels[:4]
_diffusion_option, _loading_option, refine_option, _ray_option = _in_panels[4:]
_NUMBER = r"\s*(-?\d+(?:\.\d*)?)\s*"
MODEL_HELP = (
    "A hub id or a folder: SigLIP, CLIP, DINO, FLUX, SD3, SDXL or SD 1.5. By default, SigLIP 2 "
    "with DINOv2 for words, and DINOv2 for clicks and examples."
)


def was_given(context: Context, name: str) -> bool:
    return getattr(context.get_parameter_source(name), "name", "") != "DEFAULT"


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
    model: Annotated[str | None, model_option(help=MODEL_HELP)] = None
    revision: Annotated[
        str | None, _loading_option(help="The main model's branch, tag or commit; by default main.")
    ] = None
    resolution: Annotated[
        str | None, model_option(metavar="R", help="The model's input: a side, or WIDTHxHEIGHT.")
    ] = None
    keep_aspect: Annotated[
        bool,
        model_option("--keep-aspect", help="Give the input the photograph's shape, at that area."),
    ] = False
    window: Annotated[
        int | None,
        model_option(help="SigLIP, CLIP, DINO: see the input in overlapping windows of this side."),
    ] = None
    anchors: Annotated[
        Path | None, query_option(help="DINO: a safetensors file of named anchor tokens.")
    ] = None
    rivals: Annotated[
        Path | None,
        query_option(help="SigLIP: a file of the background's words. See `maviseg rivals`."),
    ] = None
    features_model: Annotated[
        str | None,
        model_option(
            help="SigLIP, CLIP: a DINO model to supply the features, as NAME or NAME@REVISION, or "
            "`own` for the model's own tokens. SigLIP has DINOv2 by default."
        ),
    ] = None
    layers: Annotated[str | None, model_option(help="Blocks to read, such as 10-18 or 9,11.")] = (
        None
    )
    sigmas: Annotated[
        str | None, _diffusion_option(help="Noise levels, such as 0.75,0.5,0.25.")
    ] = None
    features: Annotated[
        str | None, _diffusion_option(help="FLUX, SD3: attention (default) or block outputs.")
    ] = None
    score_readout: Annotated[
        str | None, _diffusion_option(help="FLUX: dot (default), softmax or linear.")
    ] = None
    prompt: Annotated[
        str | None, _diffusion_option(help="FLUX: the caption; empty by default.")
    ] = None
    pieces: Annotated[
        str | None,
        _diffusion_option(help="FLUX: a word's first piece (default), or the mean of its pieces."),
    ] = None
    text_length: Annotated[
        int | None,
        _diffusion_option(
            help="FLUX: what text is padded to; 256 for schnell, 512 for the others."
        ),
    ] = None
    seed: Annotated[int | None, _diffusion_option(help="Of the noise (4).")] = None
    transformer: Annotated[
        str | None,
        _loading_option(
            metavar="FILE",
            help="FLUX: a safetensors or GGUF transformer: a path, or OWNER/MODEL/FILE[@REVISION].",
        ),
    ] = None
    dtype: Annotated[
        str | None,
        _loading_option(
            help="float32, bfloat16, float16; on a CPU int16 or int8; for FLUX and SD3 float8."
        ),
    ] = None
    allow_pickle: Annotated[
        bool,
        _loading_option("--allow-pickle", help="Read pickled weights if there are no safetensors."),
    ] = False
    offload: Annotated[
        bool, _loading_option("--offload", help="FLUX, SD3: keep one block at a time on the GPU.")
    ] = False
    device: Annotated[
        str | None, _loading_option(help="Such as cpu or cuda:1; by default the best there is.")
    ] = None

    def files(self) -> list[Path | None]:
        """Those that are read, and so must never be written."""
        return [self.anchors, self.rivals, Path(self.transformer) if self.transformer else None]

    def keywords(self) -> dict[str, Any]:
        """The arguments of `Segmenter`."""
        values = dict(vars(self))
        values["readout"] = values.pop("score_readout")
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
        str | None, query_option(help='Classes, with | between words for one: "dog|puppy, sofa".')
    ] = None
    concepts_file: Annotated[
        Path | None,
        query_option(help="The same in a file: plain, numbered, CSV, TSV, JSON or YAML."),
    ] = None
    synonyms: Annotated[
        bool, query_option("--synonyms", help="Make each line one class, named by its first word.")
    ] = False
    background: Annotated[
        bool | None,
        query_option(
            "--background/--no-background",
            help="Add a class for all that no word names, as label 0. On by default for SigLIP.",
        ),
    ] = None

    def __post_init__(self) -> None:
        if self.concepts is not None and self.concepts_file is not None:
            raise ValueError("give either --concepts or --concepts-file, not both")

    def class_list(self) -> "ClassList":
        """With what the numbers and colours in masks stand for."""
        from maviseg.masks.class_list import ClassList

        if self.concepts_file is not None:
            return ClassList.read(self.concepts_file, self.synonyms)
        return (
            ClassList()
            if self.concepts is None
            else ClassList.parse(self.concepts, "", self.synonyms)
        )

    def read(self) -> dict[str, tuple[str, ...]] | None:
        from maviseg.core.vocabulary import Vocabulary

        given = self.concepts_file or self.concepts
        return None if given is None else dict(Vocabulary.read(given, self.synonyms).classes)


@dataclass
class ObjectOptions:
    objects: Annotated[
        bool,
        _object_option("--objects", help="Give each object apart, with an outline and a score."),
    ] = False
    min_score: Annotated[
        float | None,
        _object_option(
            min=0, max=1, help=f"Keep those that score this ({MIN_SCORE}); 0 keeps all."
        ),
    ] = None
    sam: Annotated[
        str | None, _object_option(help=f"A SAM 2.1's hub id or folder ({SAM_MODEL}).")
    ] = None
    sam_resolution: Annotated[
        int | None,
        _object_option(help=f"256, {SAM_RESOLUTION} (default), or for fine detail 768 or 1024."),
    ] = None

    def keywords(self, boxes: bool = False) -> dict[str, Any]:
        """The arguments of `Segmenter`."""
        if self.objects or boxes:
            extras.require("export", "cv2")
            return vars(self) | {"objects": True}
        if (self.min_score, self.sam, self.sam_resolution) != (None,) * 3:
            raise ValueError("--min-score, --sam and --sam-resolution need --objects")
        return {}


@dataclass
class AppObjectOptions(ObjectOptions):
    objects: Annotated[
        bool, _object_option("--objects/--no-objects", help="Work on each object apart.")
    ] = True


@dataclass
class RayOptions:
    ray: Annotated[
        str | None,
        _ray_option(
            metavar="ADDRESS", help="Run on Ray: local starts one; auto or HOST:PORT joins one."
        ),
    ] = None
    workers: Annotated[
        int | None,
        _ray_option(min=1, help="How many; by default one for each GPU, or for every four cores."),
    ] = None


@dataclass
class RefineOptions:
    neighbors: Annotated[int | None, refine_option(help="Neighbours per token (60).")] = None
    bandwidth_rank: Annotated[
        int | None, refine_option(help="The neighbour that sets the bandwidth (7).")
    ] = None
    alpha: Annotated[
        float | None, refine_option(help="Share taken from neighbours at each step (0.9).")
    ] = None
    blend: Annotated[
        float | None,
        refine_option(help="Share of the diffused field in the result (0.98; with examples 0.7)."),
    ] = None
    iterations: Annotated[
        int | None, refine_option(help="Diffusion steps (30); 0 switches diffusion off.")
    ] = None
    prototype_weight: Annotated[
        float | None, refine_option(help="Weight of the prototype channel (0.5).")
    ] = None
    backend: Annotated[str | None, refine_option(help="auto (default), cpu, triton or torch.")] = (
        None
    )

    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


Bank = Annotated[
    Path | None,
    query_option(help="A bank from `maviseg harvest`. With no concepts, it gives the classes."),
]
Masks = Annotated[
    Path | None,
    query_option(help="The photographs' true masks: a folder of pictures or JSON, or a COCO file."),
]
Overwrite = Annotated[
    bool, output_option("--overwrite", help="Also replace files that aren't this command's own.")
]
Edges = Annotated[
    bool | None,
    refine_option(
        "--edges/--no-edges",
        help="Make the mask follow the photograph's edges. On by default with SigLIP or DINO.",
    ),
]
LeaveOut = Annotated[
    list[str] | None, Option(metavar="NAME", help="Give this concept no prototype. Repeatable.")
]


ClickFlags = Annotated[
    list[str] | None,
    query_option(metavar="NAME:X,Y", help="A pixel of a class, to find or correct it. Repeatable."),
]


MIN_AREA_HELP = "Remove islands and holes under this many pixels, or this share, such as 0.02%."


def parse_min_area(text: str) -> float:
    """As `remove_specks` takes it. Also refuses at once if that can't run."""
    if not (match := re.fullmatch(r"\s*(?:(\d+)|(\d{0,2}\.\d+|\d{1,2})\s*%)\s*", text)):
        raise ValueError(f"--min-area must be pixels or a share, like 64 or 0.02%, not {text!r}")
    if min_area := int(match[1]) if match[1] else float(match[2]) / 100:
        extras.require("export", "cv2")
    return min_area


def parse_clicks(texts: list[str] | None) -> dict[str, list[tuple[float, float]]] | None:
    clicks: dict[str, list[tuple[float, float]]] = {}
    for text in texts or ():
        if not (match := re.fullmatch(f"(.+):(?:{_NUMBER},{_NUMBER})?", text)):
            raise ValueError(f"--click must be NAME:X,Y, such as dog:120,85, not {text!r}")
        points = clicks.setdefault(clean_name(match[1]), [])  # NAME: alone keeps a class's label
        points += [(float(match[2]), float(match[3]))] if match[2] else []
    return clicks or None


def parse_boxes(texts: list[str] | None) -> dict[str, list[Any]] | None:
    boxes: dict[str, list[Any]] = {}
    for text in texts or ():
        if not (match := re.fullmatch("(.+):" + ",".join([_NUMBER] * 4), text)):
            raise ValueError(
                f"--box must be NAME:LEFT,TOP,RIGHT,BOTTOM, such as dog:20,35,180,240, not {text!r}"
            )
        boxes.setdefault(clean_name(match[1]), []).append(tuple(map(float, match.groups()[1:])))
    return boxes or None
