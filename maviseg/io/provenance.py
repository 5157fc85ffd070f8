"""How each of maviseg's files says what it was made for, and shows that it is unchanged.

A *purpose* is a file's `kind`, and whatever else tells it from another of that kind. A *sealed* PNG
or JSON file holds a digest of the rest of itself. A labels file holds one of each file in its set.
"""

import io
import json
import os
import re
import unicodedata
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import safetensors
from PIL import Image, PngImagePlugin

from maviseg.io import files, older_releases, remote

Purpose = dict[str, Any]

LABELS_FORMAT, RESULTS_FORMAT = "maviseg.labels", "maviseg.results"
LABELS_VERSION, EXPORT_VERSION = 1, 1
MANIFEST, MANIFEST_FORMAT = ".maviseg-export.json", "maviseg.export"
MASK, OVERLAY, LABELS = ".png", ".overlay.png", ".json"
CAPTURE, SCORES = ".safetensors", ".scores.safetensors"
OBJECTS, REVIEW, CUTOUT = ".objects.json", ".review.json", ".cut-out.png"
_CUTOUT_ENDING = re.compile(rf"\.\d+-[^.]*{re.escape(CUTOUT)}\Z")
_MOST_NAME_BYTES = 40
_CLASSES_FIELD = "Description"
_LARGEST_JSON = 2**26
_PNG_HEADER_BYTES = 33
# An export is too large to hold, so its seal is near its end, and is filled in last.
_END_SEAL, _END_BYTES = re.compile(rb'"maviseg": (\{[^{}]*"digest": "([0-9a-f]{16})"\})'), 512


def cutout_ending(label: int, name: str, number: int | None = None) -> str:
    """The label and an object's number tell the files apart. The name's letters are a hint."""
    kept = "".join(c if unicodedata.category(c)[0] in "LMN" else " " for c in name)
    hint = "-".join(kept.split()).encode()[:_MOST_NAME_BYTES].decode(errors="ignore")
    return f".{label}-{hint or 'class'}{f'-{number}' if number else ''}{CUTOUT}"


def unnumbered(ending: str) -> str:
    """What the endings of one class's cut-outs share."""
    return re.sub(rf"-\d+(?={re.escape(CUTOUT)}\Z)", "", ending)


def is_cutout_ending(ending: str) -> bool:
    return bool(_CUTOUT_ENDING.fullmatch(ending))


def inputs_digest(inputs: Iterable[Path]) -> str:
    """Stands for a command's inputs, wherever it was run from, without giving their paths away."""
    return files.digest_of(ascii(sorted(map(remote.real, inputs))).encode())


def segmentation_purpose(origin: Path | None) -> Purpose:
    return {"kind": "segmentation", "input": origin and remote.real(origin)}


def bank_purpose(
    origin: str | None, concepts: Iterable[str], source: Mapping, settings: Mapping
) -> Purpose:
    names = sorted(name.casefold() for name in concepts)
    return {"kind": "bank", "inputs": origin, "concepts": names, "source": dict(source), **settings}


def run_purpose(kind: str, benchmark: str, source: Mapping[str, Any]) -> Purpose:
    """Of each file of an evaluation."""
    weights = {"weights": source["weights"]} if "weights" in source else {}
    return {"kind": kind, "inputs": f"{benchmark} {source.get('model')}", **weights}


def _software_chunk(text: str) -> bytes:
    chunk = io.BytesIO()
    PngImagePlugin.putchunk(chunk, b"tEXt", b"Software\0" + text.encode("latin-1"))
    return chunk.getvalue()


def png_bytes(
    image: Image.Image, kind: str, purpose: Purpose | None = None, labels: Mapping | None = None
) -> bytes:
    """Marked as ours, and sealed if it has a purpose. One in a set is vouched for by its labels.

    `labels` are fields of a labels file, for a mask that goes without one.
    """
    file, texts = io.BytesIO(), PngImagePlugin.PngInfo()
    if labels:
        named = {"format": LABELS_FORMAT, "version": LABELS_VERSION, **labels}
        texts.add_itxt(_CLASSES_FIELD, json.dumps(named, ensure_ascii=False))
    # Looking for more than runs takes three or four times as long, and saves at most a tenth.
    image.save(file, "PNG", pnginfo=texts, dpi=image.info.get("dpi"), compress_type=zlib.Z_RLE)
    plain = file.getvalue()
    # In the one field, so that an editor can't drop the seal and keep the mark.
    seal = f" {json.dumps(purpose | {'digest': files.digest_of(plain)})}" if purpose else ""
    chunk = _software_chunk(f"maviseg {kind}{seal}")
    return plain[:_PNG_HEADER_BYTES] + chunk + plain[_PNG_HEADER_BYTES:]


def _json_digest(content: Mapping[str, Any]) -> str:
    rest = {key: value for key, value in content.items() if key != "digest"}
    return files.digest_of(json.dumps(rest, sort_keys=True).encode())


def sealed_json(content: Mapping[str, Any]) -> bytes:
    return files.json_bytes({**content, "digest": _json_digest(json.loads(json.dumps(content)))})


def small_json(path: Path) -> Any:
    """None if it is no JSON, or larger than any of ours."""
    try:
        return json.loads(path.read_bytes()) if path.stat().st_size < _LARGEST_JSON else None
    except (OSError, ValueError, RecursionError):
        return None


def intact_json(path: Path, kind: str) -> dict[str, Any] | None:
    """The content of one of our files of that kind, unless its seal is broken."""
    content = small_json(path)
    if not isinstance(content, dict) or content.get("format") != kind:
        return None
    return content if content.get("digest") in (None, _json_digest(content)) else None


def end_seal(purpose: Purpose) -> str:
    """A member of a JSON object, to put in the last bytes of a file. `close_seal` completes it."""
    return '"maviseg": ' + json.dumps({**purpose, "version": EXPORT_VERSION, "digest": "0" * 16})


def _find_end_seal(path: Path) -> tuple[Purpose, int, str] | None:
    """The seal, where its digest is, and the digest of all else in the file."""
    with path.open("rb") as file:
        start = file.seek(max(path.stat().st_size - _END_BYTES, 0))
        if not (match := _END_SEAL.search(file.read())):
            return None
    place = start + match.start(2)
    return json.loads(match[1]), place, files.digest_of(path, but=range(place, place + 16))


def close_seal(path: Path) -> None:
    found = _find_end_seal(path)
    assert found is not None
    with path.open("r+b") as file:
        file.seek(found[1])
        file.write(found[2].encode())
        file.flush()
        os.fsync(file.fileno())


def export_purpose(path: Path) -> Purpose | None:
    if (found := _find_end_seal(path)) and found[0].pop("digest") == found[2]:
        return found[0]
    return None


def _png_text(path: Path | IO[bytes], field: str) -> str:
    try:
        with PngImagePlugin.PngImageFile(path) as image:
            return str(image.info.get(field, ""))
    except (OSError, SyntaxError, ValueError):
        return ""


def _software(path: Path | IO[bytes]) -> str:
    return _png_text(path, "Software")


def is_our_mask(picture: Path | IO[bytes]) -> bool:
    """Or our overlay of one."""
    return _software(picture).split()[:2] in (["maviseg", "mask"], ["maviseg", "overlay"])


def labels_in_png(path: Path) -> dict[str, Any]:
    """What a labels file would say, if it is a mask that holds that itself."""
    try:
        named = json.loads(_png_text(path, _CLASSES_FIELD))
    except (RecursionError, ValueError):
        return {}
    if not isinstance(named, dict) or named.get("format") != LABELS_FORMAT:
        return {}
    if named["version"] > LABELS_VERSION:
        raise ValueError(f"it has format version {named['version']}; upgrade maviseg")
    return named


def _metadata(path: Path) -> dict[str, str]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            return file.metadata() or {}
    except (OSError, safetensors.SafetensorError):
        return {}


def is_capture_or_scores(path: Path) -> bool:
    return _metadata(path).get("format") in ("maviseg.capture", "maviseg.scores")


def labelled_input(path: Path, labels: Mapping[str, Any]) -> Path | None:
    if "input_from_here" in labels:
        link = Path(labels["input_from_here"])
        return link if "://" in labels["input_from_here"] else path.parent / link
    return older_releases.input_as_typed(path, labels)


def vouches_for(labels: Mapping[str, Any], path: Path, ending: str) -> bool:
    if "files" in labels:
        # Past the first, a list may hold the digest of someone else's file that was overwritten.
        known = [*labels["files"].get(ending, [])[:1], labels.get("replacing", {}).get(ending)]
        return any(known) and files.digest_of(path) in known
    if ending in (CAPTURE, SCORES):
        return is_capture_or_scores(path)
    return older_releases.fits_its_labels(path, labels, ending == OVERLAY)


def _purpose_in_a_set(path: Path) -> Purpose | None:
    endings = LABELS, MASK, OVERLAY, CAPTURE, SCORES, OBJECTS, REVIEW
    for ending in filter(path.name.endswith, (*endings, *_CUTOUT_ENDING.findall(path.name))):
        beside = path.with_name(path.name.removesuffix(ending) + LABELS)
        labels = intact_json(beside, LABELS_FORMAT)
        if labels and (ending == LABELS or vouches_for(labels, path, ending)):
            return segmentation_purpose(labelled_input(path, labels))
    return None


def _own_purpose(path: Path) -> Purpose | None:
    if unsealed := older_releases.unsealed_purpose(software := _software(path)):
        return unsealed
    if software.startswith("maviseg "):
        seal = software.split(" ", 2)[2]
        purpose, plain = json.loads(seal), path.read_bytes().replace(_software_chunk(software), b"")
        return purpose if purpose.pop("digest") == files.digest_of(plain) else None
    if (metadata := _metadata(path)).pop("format", None) == "maviseg.bank":
        fields = {name: json.loads(value) for name, value in metadata.items()}
        made = fields.get("origin"), fields["concepts"], fields["source"], fields["settings"]
        return bank_purpose(*made) | fields.get("options", {})
    if path.suffix == ".json" and (results := intact_json(path, RESULTS_FORMAT)):
        return run_purpose("results", results["benchmark"], results["settings"]["source"])
    return export_purpose(path)


def purpose_of(path: Path) -> Purpose | None:
    """None if maviseg didn't write the file, or if it has been changed since."""
    try:
        return (_purpose_in_a_set(path) or _own_purpose(path)) if path.is_file() else None
    except (AttributeError, KeyError, OSError, SyntaxError, TypeError, ValueError):
        return None


def is_our_picture(path: Path) -> bool:
    """Even if it has been corrected since: it is still no photograph."""
    return path.suffix == ".png" and (
        _software(path).startswith("maviseg ")
        or (purpose_of(path) or {}).get("kind") == "segmentation"
    )
