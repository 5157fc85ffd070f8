import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from maviseg.capture.dino import ClickOutsideError
from maviseg.cli import console, outputs
from maviseg.cli.options import (
    Bank,
    ConceptOptions,
    ModelOptions,
    RefineOptions,
    with_option_groups,
)
from maviseg.io import files, images
from maviseg.segmenter import Segmenter, segment_capture
from maviseg.vocabulary import clean_name


def _parse_clicks(texts: list[str]) -> dict[str, list[tuple[float, float]]]:
    clicks: dict[str, list[tuple[float, float]]] = {}
    number = r"\s*(-?\d+(?:\.\d*)?)\s*"
    for text in texts:
        if not (match := re.fullmatch(f"(.+):{number},{number}", text)):
            raise ValueError(f"--click must be NAME:X,Y, such as dog:120,85, not {text!r}")
        clicks.setdefault(clean_name(match[1]), []).append((float(match[2]), float(match[3])))
    return clicks


@with_option_groups
def segment(
    photos: Annotated[list[Path], Argument(metavar="PHOTO_OR_FOLDER...")],
    *,
    out: Annotated[Path, Option(help="The folder for the masks, overlays and labels.")],
    words: ConceptOptions,
    click: Annotated[
        list[str] | None, Option(metavar="NAME:X,Y", help="DINO: a pixel of a class. Repeatable.")
    ] = None,
    backbone: ModelOptions,
    bank: Bank = None,
    save_captures: Annotated[
        bool, Option("--save-captures", help="Also store each capture, for `maviseg refine`.")
    ] = False,
    refining: RefineOptions,
) -> None:
    """Segment photographs by words, clicks or anchors."""
    concepts, clicks = words.read(), _parse_clicks(click) if click else None
    if clicks and (concepts or backbone.anchors or words.background):
        raise ValueError(
            "--click names the classes itself: drop --concepts, --anchors and --background"
        )
    if not (clicks or concepts or backbone.anchors):
        raise ValueError(
            "say what to look for, with --concepts, --concepts-file, --click or --anchors"
        )
    if len(clicks or concepts or "..") == 1 and not words.background:
        console.complain("warning: a single class wins everywhere; add another for the rest")
    outputs.require_folder(out)
    paths = images.find_images(photos, skip=out)
    stems = outputs.distinct_stems(paths)
    endings = [outputs.MASK, outputs.OVERLAY, outputs.LABELS, *[outputs.CAPTURE] * save_captures]
    inputs = [*paths, *filter(None, (bank, backbone.anchors, words.concepts_file))]
    files.refuse_to_overwrite((out / f"{stem}{end}" for stem in stems for end in endings), inputs)

    segmenter = Segmenter(bank=bank, **backbone.keywords())
    failed = 0
    for path, stem in console.track(list(zip(paths, stems, strict=True)), "segmenting"):
        try:
            image = images.read_image(path)
            capture = segmenter.capture(image, concepts, clicks=clicks, background=words.background)
        except (images.UnreadableImageError, ClickOutsideError) as error:
            console.complain(
                f"error: {error}" + (f" {path}" if isinstance(error, ClickOutsideError) else "")
            )
            failed += 1
            continue
        if stem != path.stem:
            console.complain(f"note: another input has the same name, so {path} becomes {stem}.png")
        if save_captures:
            capture.save(out / f"{stem}{outputs.CAPTURE}")
        result = segment_capture(capture, image, segmenter.bank, **refining.keywords())
        outputs.write_segmentation(result, out, stem, path)
    console.say(f"Segmented {len(paths) - failed} of {len(paths)} into {out}")
    if failed:
        raise Exit(1)
