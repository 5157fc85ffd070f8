"""Edits, against the same done on whole arrays."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from maviseg.core.objects import Object
from maviseg.review.sheet import Edit, Piece, Sheet, Start

SHAPE, NAMES = (7, 9), ["sky", "dog", "cat"]


def patch(seed):
    generator, mask = np.random.default_rng(seed), np.zeros(SHAPE, bool)
    top, left = generator.integers(5, size=2)
    mask[top : top + 4, left : left + 5] = (
        generator.random(SHAPE)[top : top + 4, left : left + 5] < 0.8
    )
    return mask


seeds, names = st.integers(0, 99), st.sampled_from(NAMES)
steps = st.tuples(
    st.sampled_from(["point", "box", "paint", "paint", "class", "delete"]),
    st.none() | st.integers(0, 4),
    names,
    st.booleans(),
    seeds,
)


@given(st.lists(st.tuples(names, seeds), max_size=3), st.lists(steps, max_size=8))
def test_a_sheet_is_its_edits_in_order(first, later):
    things = [Object(name, 0, 0, patch(seed), 0.5).trimmed() for name, seed in first]
    sheet = Sheet(start=Start.holding(things, SHAPE, NAMES, "", True))
    expected = {number: (name, patch(seed)) for number, (name, seed) in enumerate(first)}
    for kind, number, name, adds, seed in later:
        adds, mask = adds and number is not None, patch(seed)
        piece = (
            Piece.of(Object("", 0, 0, mask).trimmed()) if kind not in ("class", "delete") else None
        )
        sheet.edits.append(Edit(kind=kind, object=number, name=name, adds=adds, piece=piece))
        if piece and adds:
            own, before = expected.get(number, (name, False))
            expected[number] = own, before | mask
        for other, (own, before) in list(expected.items()):
            itself = other == number
            loses = (not adds) if itself else kind == "paint" and (adds or number is None)
            expected[other] = (
                (name if itself and kind == "class" else own),
                before & ~(mask & bool(piece and loses)),
            )
            if not expected[other][1].any() or (itself and kind == "delete"):
                del expected[other]
    found = Sheet.model_validate_json(sheet.model_dump_json()).things()
    assert found.keys() == expected.keys()
    for number, (name, mask) in expected.items():
        assert found[number].name == name and np.array_equal(found[number].mask, mask)
        assert found[number].box == Object("", 0, 0, mask).trimmed().box
    result = sheet.result(NAMES)
    covered = sum((mask for _, mask in expected.values()), np.zeros(SHAPE)) > 0
    assert result.classes == (*NAMES, "background") and np.array_equal(result.labels < 3, covered)
