"""Each command's flags. It imports no torch, so that --help is quick."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from maviseg.cli.options import (
    MIN_AREA_HELP,
    AppObjectOptions,
    Bank,
    ClickFlags,
    ConceptOptions,
    Edges,
    LeaveOut,
    Masks,
    ModelOptions,
    ObjectOptions,
    Overwrite,
    RayOptions,
    RefineOptions,
    output_option,
    query_option,
    refine_option,
)
from maviseg.common.defaults import FRACTION, MIN_AREA, POOL_SIZE, TEMPERATURE, VAL_SHARE

PoolSize = Annotated[int, Option(min=1, help="Images to harvest from.")]
Limit = Annotated[int | None, Option(min=1, help="Score only the first images.")]


@dataclass(kw_only=True)
class Demo:
    """Refine a real photograph's bundled word scores. Needs no download."""

    out: Annotated[Path, output_option(help="The PNG to write.")] = Path("demo.png")
    overwrite: Overwrite = False


@dataclass(kw_only=True)
class App:
    """Make and correct masks in a browser, for one photograph or a whole folder."""

    photograph: Annotated[
        Path | None, Argument(metavar="[PHOTO_OR_FOLDER]", help="A folder is opened for review.")
    ] = None
    masks: Annotated[
        Path | None,
        output_option(
            help="The folder that masks are read from and saved in (for a folder, masks)."
        ),
    ] = None
    words: ConceptOptions
    apart: AppObjectOptions
    backbone: ModelOptions
    bank: Bank = None
    host: Annotated[
        str, Option(help="The address to listen on. Any but loopback needs a token.")
    ] = "127.0.0.1"
    allow_host: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Also answer to this name, as behind a proxy. Repeatable."),
    ] = None
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free one.")] = 7860
    browser: Annotated[bool, Option(help="Open the page, if run from a terminal.")] = True


@dataclass(kw_only=True)
class Info:
    """List the backends, why any is unavailable, and the models' precision."""


@dataclass(kw_only=True)
class Segment:
    """Segment photographs by words or a bank of examples, by clicks, or by both."""

    photos: Annotated[
        list[Path], Argument(metavar="PHOTO_OR_FOLDER...", help="Or s3://BUCKET/FOLDER.")
    ]
    out: Annotated[Path, output_option(help="The folder for the masks, overlays and labels.")]
    words: ConceptOptions
    click: ClickFlags = None
    box: Annotated[
        list[str] | None,
        query_option(
            metavar="NAME:L,T,R,B",
            help="One object's left, top, right and bottom. It implies --objects. Repeatable.",
        ),
    ] = None
    apart: ObjectOptions
    backbone: ModelOptions
    bank: Bank = None
    harvest: Annotated[
        bool,
        refine_option("--harvest", help="First learn a bank from these photographs themselves."),
    ] = False
    save_captures: Annotated[
        bool,
        output_option("--save-captures", help="Also store each capture, for `maviseg refine`."),
    ] = False
    cutout: Annotated[
        bool,
        output_option("--cutout", help="Also write each class or object, on a clear ground."),
    ] = False
    crop: Annotated[
        bool, output_option("--crop", help="As --cutout, with each trimmed to its thing.")
    ] = False
    edges: Edges = None
    min_area: Annotated[str, output_option(metavar="AREA", help=MIN_AREA_HELP)] = "0"
    skip_done: Annotated[
        bool,
        output_option(
            "--skip-done", help="Pass over photographs already done with these settings."
        ),
    ] = False
    overwrite: Overwrite = False
    refining: RefineOptions
    cluster: RayOptions


@dataclass(kw_only=True)
class Refine:
    """Refine a stored capture's scores, or clicks on its features."""

    file: Annotated[Path, Argument(help="A capture, as safetensors.")]
    out: Annotated[
        Path, output_option(help="The folder for the mask, overlay, labels and scores.")
    ] = Path("refined")
    image: Annotated[
        Path | None, Option(help="The photograph, for the overlay and the mask's size.")
    ] = None
    click: ClickFlags = None
    background: Annotated[
        bool, query_option("--background", help="Make one class of the seven background words.")
    ] = False
    bank: Bank = None
    edges: Edges = None
    overwrite: Overwrite = False
    refining: RefineOptions


@dataclass(kw_only=True)
class Rivals:
    """Print the words of SigLIP's background, as a file to edit and give back."""


@dataclass(kw_only=True)
class Harvest:
    """Build a bank, from labelled pictures or by words. By words, run it again to resume."""

    photos: Annotated[
        list[Path],
        Argument(metavar="FOLDER...", help="Photographs; by words, also s3://BUCKET/FOLDER."),
    ]
    out: Annotated[Path, output_option(help="The bank to write.")] = Path("bank.safetensors")
    masks: Masks = None
    words: ConceptOptions
    backbone: ModelOptions
    pool_size: Annotated[
        int | None, Option(min=1, help="Use a seeded sample of this many (the paper: 300).")
    ] = None
    fraction: Annotated[float, Option(help="Share of tokens taken per image and concept.")] = (
        FRACTION
    )
    temperature: Annotated[float, Option(help="Of the softmax that ranks tokens.")] = TEMPERATURE
    leave_out: LeaveOut = None
    overwrite: Overwrite = False
    cluster: RayOptions


@dataclass(kw_only=True)
class Merge:
    """Merge banks that were harvested with the same settings."""

    banks: Annotated[list[Path], Argument(metavar="BANK...")]
    out: Annotated[Path, output_option(help="The bank to write.")]
    overwrite: Overwrite = False


@dataclass(kw_only=True)
class Inspect:
    """Show what made a bank, and how distinct its prototypes are."""

    bank: Annotated[Path, Argument(help="A prototype bank.")]
    pairs: Annotated[int, Option(min=1, help="How many of the closest pairs to list.")] = 5
    plot: Annotated[
        Path | None, output_option(help="Also draw the cosines and the spectrum, as a PNG.")
    ] = None
    overwrite: Overwrite = False


@dataclass(kw_only=True)
class Export:
    """Write masks in the format that a trainer or a labelling tool reads."""

    context: Context
    masks: Annotated[Path, Argument(help="A folder that `maviseg segment` wrote, or other masks.")]
    form: Annotated[str, output_option("--format", help="coco, yolo or cvat.")]
    out: Annotated[Path, output_option(help="COCO's JSON file, YOLO's folder or CVAT's zip.")]
    min_area: Annotated[
        str,
        output_option(
            metavar="AREA",
            help=f"{MIN_AREA_HELP} By default only in the model's own masks. 0 keeps all.",
        ),
    ] = f"{100 * MIN_AREA:g}%"
    per_class: Annotated[
        bool, output_option("--per-class", help="One annotation for each class, not each object.")
    ] = False
    leave_out: Annotated[
        list[str] | None,
        output_option(metavar="NAME", help="Treat this class as background. Repeatable."),
    ] = None
    run_lengths: Annotated[
        bool, output_option("--run-lengths", help="COCO: write run lengths in place of polygons.")
    ] = False
    val_share: Annotated[
        float, output_option(min=0, max=0.99, help="YOLO: the share that is for validation.")
    ] = VAL_SHARE
    copy_images: Annotated[
        bool, output_option(help="YOLO: copy the photographs into the folder's images/.")
    ] = True
    overwrite: Overwrite = False
    images: Annotated[
        Path | None, Option(help="The photographs' folder, if the masks don't know it.")
    ] = None
    concepts_file: Annotated[
        Path | None, Option(help="The order of the classes, and names for masks that have none.")
    ] = None


@dataclass(kw_only=True)
class Evaluate:
    """Score a model on your own masks, or on a benchmark. Run it again to resume."""

    context: Context
    benchmark: Annotated[
        str,
        Argument(
            help="voc, context59, ade20k, cityscapes, coco-object, coco-stuff27; or with --masks, "
            "your photographs."
        ),
    ]
    root: Annotated[Path | None, Option(help="A benchmark's folder, or the one above it.")] = None
    masks: Masks = None
    words: ConceptOptions
    out: Annotated[Path, output_option(help="The folder for results.json, plots and progress.")]
    backbone: ModelOptions
    apart: ObjectOptions
    captures: Annotated[
        Path | None, Option(help="Score this folder's stored captures, in place of a model's.")
    ] = None
    clicks: Annotated[
        int | None, Option(min=1, help="DINO: this many clicks a class, drawn by --seed.")
    ] = None
    bank: Bank = None
    harvest: Annotated[
        bool, Option("--harvest", help="First harvest a bank from the training images.")
    ] = False
    pool: Annotated[Path | None, Option(help="Harvest from this folder or dataset instead.")] = None
    pool_size: PoolSize = POOL_SIZE
    transfer: Annotated[
        list[Path] | None,
        Option(metavar="POOL", help="Also score a bank from this pool. Repeatable."),
    ] = None
    leave_out: LeaveOut = None
    experiment: Annotated[
        list[str] | None,
        Option(
            help="The paper's ablation, sweeps, layers, convergence, graph or all; or interactive, "
            "in which each click mends the largest error. Repeatable."
        ),
    ] = None
    full_vocabulary: Annotated[
        bool, Option("--full-vocabulary", help="VOC: all classes, not only those present.")
    ] = False
    short_names: Annotated[
        bool, Option("--short-names", help="VOC: plane, table, motorcycle, pot and monitor.")
    ] = False
    listing: Annotated[
        str, Option("--list", help="VOC: the list in ImageSets/Segmentation to score.")
    ] = "val"
    readout: Annotated[
        str, Option(help="nearest (the paper's), bilinear or edges. With --masks, as in `segment`.")
    ] = "nearest"
    edges: Edges = None
    limit: Limit = None
    save_masks: Annotated[
        bool,
        output_option(
            "--save-masks", help="Write each image's mask, and a sheet that compares it."
        ),
    ] = False
    overwrite: Overwrite = False
    refining: RefineOptions
    cluster: RayOptions


@dataclass(kw_only=True)
class Table:
    """A model's two rows of the paper's main table. Run it again to resume."""

    names: Annotated[
        list[str] | None, Argument(metavar="BENCHMARK...", help="By default, all six.")
    ] = None
    root: Annotated[Path, Option(help="The folder that holds the datasets.")]
    out: Annotated[Path, output_option(help="The folder for each benchmark's run.")]
    backbone: ModelOptions
    harvest: Annotated[bool, Option(help="Harvest a bank from each dataset's training images.")] = (
        True
    )
    pool_size: PoolSize = POOL_SIZE
    leave_out: LeaveOut = None
    limit: Limit = None
    overwrite: Overwrite = False
    refining: RefineOptions


COMMANDS = (
    Demo,
    App,
    Info,
    Segment,
    Refine,
    Rivals,
    Harvest,
    Merge,
    Inspect,
    Export,
    Evaluate,
    Table,
)
