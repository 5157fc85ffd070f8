import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from maviseg import jobs, sources
from maviseg.capture.dino import ClickOutsideError
from maviseg.cli import console, outputs
from maviseg.cli.options import (
    Bank,
    ConceptOptions,
    Edges,
    ModelOptions,
    Overwrite,
    RefineOptions,
    with_option_groups,
)
from maviseg.io import folders, images, ownership
from maviseg.segmenter import Segmenter
from maviseg.vocabulary import Vocabulary, clean_name


def _parse_clicks(texts: list[str]) -> dict[str, list[tuple[float, float]]]:
    clicks: dict[str, list[tuple[float, float]]] = {}
    number = r"\s*(-?\d+(?:\.\d*)?)\s*"
    for text in texts:
        if not (match := re.fullmatch(f"(.+):{number},{number}", text)):
            raise ValueError(f"--click must be NAME:X,Y, such as dog:120,85, not {text!r}")
        clicks.setdefault(clean_name(match[1]), []).append((float(match[2]), float(match[3])))
    return clicks


def _require_one_kind_of_query(concepts: Any, clicks: Any, anchors: Any, background: bool) -> None:
    if clicks and (concepts or anchors or background):
        raise ValueError(
            "--click names the classes itself: drop --concepts, --anchors and --background"
        )
    if not (clicks or concepts or anchors):
        raise ValueError(
            "say what to look for, with --concepts, --concepts-file, --click or --anchors"
        )
    if len(clicks or concepts or "..") == 1 and not background:
        console.complain("warning: a single class wins everywhere; add another for the rest")
        warnings.filterwarnings("ignore", "scores has one column")


def _job(path: Path, recipe: str) -> str | None:
    try:
        return ownership.digest_of((ownership.digest_of(path) + recipe).encode())
    except OSError:
        return None  # reading it will say why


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
    edges: Edges = False,
    skip_done: Annotated[
        bool, Option("--skip-done", help="Pass over photographs already done with these settings.")
    ] = False,
    overwrite: Overwrite = False,
    refining: RefineOptions,
) -> None:
    """Segment photographs by words, clicks or anchors."""
    with jobs.launched_workers() as workers:
        concepts, clicks = words.read(), _parse_clicks(click) if click else None
        _require_one_kind_of_query(concepts, clicks, backbone.anchors, words.background)
        folder = outputs.OutputFolder(out, [outputs.CAPTURE] * save_captures, overwrite)
        paths = folders.find_images(photos, skip=out)
        stems = folder.choose_stems(
            paths, filter(None, (bank, backbone.anchors, words.concepts_file))
        )
        segmenter = Segmenter(
            bank=bank, edges=edges, **backbone.keywords(workers.device), **refining.keywords()
        )
        classes = (
            Vocabulary.of({name: name for name in clicks})
            if clicks
            else segmenter._vocabulary(concepts, words.background)
        )
        source, weights = sources.settings_of(segmenter.source), segmenter.source["weights"]
        settings = source, segmenter._capturer.precision, classes, clicks, edges, refining
        recipe = ascii(settings) + (ownership.digest_of(bank) if bank else "")
        # Also keeps every process from writing until all have chosen their names.
        if (
            len(set(workers.gather(ownership.digest_of(ascii([p.name for p in paths]).encode()))))
            > 1
        ):
            raise ValueError("the processes found different photographs")
        if workers.first:
            console.say_classes(classes.classes)

        outcomes: Counter[str] = Counter()
        track = console.track if workers.first else jobs.untracked
        for path, stem in track(workers.share(list(zip(paths, stems, strict=True))), "segmenting"):
            job = _job(path, recipe)
            if skip_done and folder.is_done(stem, path, job, weights):
                outcomes["skipped"] += 1
                continue
            try:
                image = images.read_image(path)
                capture = segmenter.capture(
                    image, concepts, clicks=clicks, background=words.background
                )
            except (images.UnreadableImageError, ClickOutsideError) as error:
                where = f" {path}" if isinstance(error, ClickOutsideError) else ""
                console.complain(f"error: {error}{where}")
                outcomes["failed"] += 1
                continue
            folder.note_renaming(path, stem)
            stored = {outputs.CAPTURE: capture._content()} if save_captures else {}
            folder.write(
                segmenter._finish(capture, image, clicks), stem, path, stored, job, weights
            )
        failed, skipped = (sum(workers.gather(outcomes[key])) for key in ("failed", "skipped"))
    if workers.first:
        before = f"; {skipped} were already done" if skipped else ""
        console.say(f"Segmented {len(paths) - failed - skipped} of {len(paths)} into {out}{before}")
        if failed:
            raise Exit(1)
