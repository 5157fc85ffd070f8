import warnings

import pytest

import maviseg
from maviseg.evaluation.benchmarks import benchmark_named
from maviseg.models.phrases import warn_of_ignored_words
from maviseg.models.siglip.rivals import SCENERY, THINGS, words_of


@pytest.mark.parametrize(
    ("phrase", "kind"),
    [
        *(
            (p, "place")
            for p in (
                "The dog on the LEFT",
                "left apple",
                "cup next to a plate",
                "rightmost car",
                "man in front",
            )
        ),
        *(
            (p, "negation")
            for p in ("not a dog", "man without a hat", "everything but the sky", "non-red car")
        ),
    ],
)
def test_a_warning_names_what_is_ignored(phrase, kind, tiny, photo):
    with pytest.warns(UserWarning, match=f"{phrase}.* ignores (words of )?{kind}"):
        maviseg.Segmenter(tiny("clip"), resolution=32)(photo, [phrase, "sofa"])


def test_plain_names_get_none():
    names = ["top hat", "nose", "notebook", "bottom", "underwear", "front door", "knot tie"]
    for benchmark in ("voc", "ade20k", "context59", "coco-object"):
        names += benchmark_named(benchmark).vocabulary()[0].words
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warn_of_ignored_words([*names, *words_of(SCENERY + THINGS)])
