"""What each precision does to masks, banks, clicks and objects: python -m bench.precision

Each makes its own captures and harvests its own bank, and then takes the others' banks. bfloat16's
products are summed in float32 and then rounded, as on a GPU, so any processor can run this.
"""

import argparse
import os
import warnings
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

import maviseg
from bench import clicks, objects, words
from bench.tables import markdown
from maviseg.models import layers

DTYPES = "float32", "bfloat16", "int16", "int8"
_PRODUCTS = {"linear", "conv2d", "matmul", "__matmul__", "scaled_dot_product_attention"}


class _WideSums(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        if getattr(func, "__name__", "") not in _PRODUCTS or args[0].dtype != torch.bfloat16:
            return func(*args, **kwargs or {})
        args, kwargs = tree_map_only(torch.Tensor, torch.Tensor.float, (args, kwargs or {}))
        return func(*args, **kwargs).bfloat16()


def by_words(listing, dtypes):
    truths, captures, banks = words.voc(listing), {}, {}
    for dtype in dtypes:
        segmenter = maviseg.Segmenter(dtype=dtype, device="cpu")
        captures[dtype] = {path: segmenter.capture(path, words.VOC_WORDS) for path in truths}
        banks[f"with {dtype}'s bank"] = maviseg.harvest(list(captures[dtype].values()))
    for dtype in dtypes:
        ready = {path: capture.prepare(path) for path, capture in captures[dtype].items()}
        row = {"models in": dtype}
        for title, bank in {"alone": None, **banks}.items():
            masks = {path: each(bank=bank).labels for path, each in ready.items()}
            row[title] = f"{words.miou(masks, truths, len(words.VOC_WORDS) + 1):.2f}"
        yield row


def _by_default(dtypes):
    for dtype in dtypes:
        with mock.patch.dict(os.environ, MAVISEG_CPU_DTYPE=dtype):
            yield {"models in": dtype}


def by_clicks(listing, dtypes):
    for row in _by_default(dtypes):
        for name in "clicks", "objects":
            found = clicks.table_row(name, listing, None)
            yield row | {key: found[key] for key in ("by", *map(str, clicks.COUNTS))}


def by_objects(listing, dtypes):
    truths, names = words.voc(listing), words.VOC_WORDS
    for row in _by_default(dtypes):
        segmenter = maviseg.Segmenter(objects=True, device="cpu")
        masks = {path: segmenter(path, names).labels for path in truths}
        row["mIoU with objects"] = f"{words.miou(masks, truths, len(names) + 1):.2f}"

        def find(image, names, segmenter=segmenter):
            return {objects.OURS: segmenter(image, names, min_score=0).objects}

        yield row | objects.mask_aps(find)[objects.OURS]


if __name__ == "__main__":
    tables = {"words": by_words, "clicks": by_clicks, "objects": by_objects}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=DTYPES)
    parser.add_argument("--list", default="extra", help="A list in ImageSets/Segmentation.")
    given = parser.parse_args()
    warnings.filterwarnings("ignore", "clicks of different classes")
    with _WideSums(), mock.patch.object(layers, "_has_kernel", lambda _: False):
        for name in given.tables:
            rows = list(tables[name](given.list, given.dtypes))
            print(*markdown(rows), "", sep="\n", flush=True)
