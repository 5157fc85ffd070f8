"""What bfloat16 does to masks by words, and to banks: python -m bench.precision

Each precision makes its own captures and harvests its own bank, and then takes the other's bank.
"""

import argparse

import maviseg
from bench import words
from bench.tables import markdown

DTYPES = "float32", "bfloat16"


def rows(listing):
    truths, captures, banks = words.voc(listing), {}, {}
    for dtype in DTYPES:
        segmenter = maviseg.Segmenter(dtype=dtype, device="cpu")
        captures[dtype] = {path: segmenter.capture(path, words.VOC_WORDS) for path in truths}
        banks[f"with {dtype}'s bank"] = maviseg.harvest(list(captures[dtype].values()))
    for dtype in DTYPES:
        ready = {path: capture.prepare(path) for path, capture in captures[dtype].items()}
        row = {"models in": dtype}
        for title, bank in {"alone": None, **banks}.items():
            masks = {path: each(bank=bank).labels for path, each in ready.items()}
            row[title] = f"{words.miou(masks, truths, len(words.VOC_WORDS) + 1):.2f}"
        yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--list", default="extra", help="A list in ImageSets/Segmentation.")
    print(*markdown(list(rows(parser.parse_args().list))), sep="\n")
