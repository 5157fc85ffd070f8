"""tests/evaluation resumes a whole stored run, and test_marks.py reads earlier pictures."""

import json
import warnings

import numpy as np
import pytest
import torch

from maviseg.io import files, older_releases
from maviseg.io.older_releases import Version1


def test_version_1_is_trusted_while_the_pool_has_the_same_names_and_sizes(tmp_path):
    (photo := tmp_path / "a.jpg").write_bytes(b"123")
    pool, digest = [photo, tmp_path / "gone"], files.digest_of(b"[('a.jpg', 3), ('gone', None)]")
    settings = {"pool": digest, "bank": {"pool": digest}, "samples": digest}
    stored = Version1.of(1, settings)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert stored.trusts_tallies(pool) and stored.trusts_records(pool, pool)
        assert Version1.of(1, settings | {"bank": None}).trusts_records([], pool)
        assert not stored.trusts_tallies([photo]) and not stored.trusts_records([photo], [])
        later = Version1.of(2, settings)
        assert not later.trusts_tallies(pool) and not later.trusts_records([], pool)
    with pytest.warns(UserWarning, match="which photographs have changed"):
        assert stored.trusts_records(pool, [photo])
    assert not older_releases.settings_not_compared(2)
    assert "samples" in older_releases.settings_not_compared(1)


def test_a_run_that_does_not_say_its_weights_warns(tmp_path, recwarn):
    known = {"weights": "ab-01"}
    older_releases.warn_of_unknown_weights(tmp_path, known, known)
    older_releases.warn_of_unknown_weights(tmp_path, {}, {})
    assert not recwarn
    with pytest.warns(UserWarning, match="which weights"):
        older_releases.warn_of_unknown_weights(tmp_path, {}, known)


def test_records_that_lack_later_keys():
    record = {"scores": {"any": {"counts": [[0, 1, 1, 2], [3, 0, 4, 0], [5, 1, 1, 1]]}}}
    assert older_releases.counts_this_truth(record, np.array([0, 5, 0]))
    assert not older_releases.counts_this_truth(record, np.array([0, 5, 5]))
    assert older_releases.may_have_made(record, "a")
    assert not older_releases.may_have_made({"masks": ["b"]}, "a")
    assert older_releases.software_of(record, "dtype") == "unrecorded"
    assert older_releases.software_of({"software": {"dtype": "float8"}}, "dtype") == "float8"


def test_runs_from_before_seals(tmp_path):
    assert not older_releases.began_before_seals(tmp_path)
    for stored, before in ({"version": 2}, True), ({"version": 2, "sealed": True}, False):
        (tmp_path / "settings.json").write_text(json.dumps(stored))
        assert older_releases.began_before_seals(tmp_path) == before
    assert list(map(older_releases.is_unsealed, [None, {}, {"digest": "a"}])) == [0, 1, 0]


def test_t5s_states_are_known_by_their_norm():
    gains, unit = torch.rand(8) + 0.5, torch.randn(3, 8).sign()
    assert older_releases.could_be_t5s(unit * gains, 3, gains)
    for states in (1.01 * unit * gains, (unit * gains)[:2], (unit * gains).double()):
        assert not older_releases.could_be_t5s(states, 3, gains)
