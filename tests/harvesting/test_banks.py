import weakref

import numpy as np
import pytest
import torch

import maviseg
from maviseg.harvesting.separability import separability
from tests import reference
from tests.support import assert_contract, clustered

NAMES = ("dog", "cat", "sky", "hen")


def capture(**source):
    return maviseg.Capture(
        torch.randn(2, 200, 4), clustered(400, 24).reshape(2, 200, 24), (10, 20), NAMES, source
    )


def test_harvest_follows_the_definition():
    pool, rows = [capture() for _ in range(3)], []
    for each in pool:
        confidence = (reference.normalise(each.scores.double().mean(0)) / 0.3).softmax(1)
        rows.append(
            reference.unit_rows(each.features.double().mean(0))[
                confidence.topk(4, dim=0).indices
            ].mean(0)
        )
    bank = maviseg.harvest(iter(pool))
    assert bank.counts.tolist() == [12] * 4 and bank.images == 3
    torch.testing.assert_close(bank.prototypes, torch.stack(rows).mean(0).float())


def test_ranking_survives_a_saturated_softmax():
    scores = torch.tensor([[1.0, 0]] * 47 + [[400, 0], [500, 0], [450, 0]])
    bank = maviseg.harvest([maviseg.Capture(scores, torch.eye(50), (5, 10), ("a", "b"))])
    assert bank.prototypes[0].argmax() == 48


def test_pool_is_streamed():
    alive = weakref.WeakSet()

    def pool():
        for _ in range(6):
            assert len(alive) <= 1
            alive.add(each := capture())
            yield each

    assert maviseg.harvest(pool()).images == 6


def test_merging_is_exact_in_any_order(tmp_path):
    pool = [capture() for _ in range(5)]
    maviseg.harvest(pool[3:]).save(tmp_path / "bank")
    merged = maviseg.PrototypeBank.load(tmp_path / "bank").merge(maviseg.harvest(pool[2::-1]))
    whole = maviseg.harvest(pool)
    assert torch.equal(merged.sums, whole.sums) and torch.equal(merged.counts, whole.counts)
    joined = whole.without(["dog"]).merge(whole.without(["cat", "sky", "hen"]))
    assert torch.equal(joined.rows_for(NAMES), whole.prototypes)


def test_rows_match_by_name():
    bank, each = maviseg.harvest([capture()]), capture()
    found = maviseg.refine(
        each.scores, each.features, bank, time_dim=0, concepts=["Hen", "cow", "dog", "sky"]
    )
    rows = bank.prototypes[[3, 0, 0, 2]] * torch.tensor([[1], [0], [1], [1]])
    assert_contract(found, reference.refine(each.scores, each.features, rows))
    with pytest.raises(ValueError, match="pass concepts="):
        maviseg.refine(each.scores, each.features, bank.without(["cat"]), time_dim=0)
    with pytest.warns(UserWarning, match="none of these concepts"):
        maviseg.refine(each.scores, each.features, bank, time_dim=0, concepts=list("abcd"))


@pytest.mark.parametrize("concepts", [None, NAMES[::-1]])
def test_bank_under_torch_compile(concepts):
    bank, each = maviseg.harvest([capture()]), capture()

    def call(scores, features):
        return maviseg.refine(
            scores, features, bank, time_dim=0, concepts=concepts, check_finite=False
        )

    inputs = each.scores, each.features
    assert torch.equal(torch.compile(call, fullgraph=True, backend="eager")(*inputs), call(*inputs))


@pytest.mark.parametrize("other", [{"layers": [1]}, {"model": "b"}, {"features": "block"}])
def test_bank_from_elsewhere_is_refused(other):
    source = {"layers": [1, 2], "model": "a", "features": "attention"}
    bank, foreign = maviseg.harvest([capture(**source)]), capture(**source | other)
    for use in (lambda: foreign.refine(bank), lambda: bank.merge(maviseg.harvest([foreign]))):
        with pytest.raises(ValueError, match=f"harvested with {next(iter(other))}"):
            use()


def test_models_are_told_apart_by_their_weights(tiny, anchors, photo):
    bank = maviseg.harvest([photo], maviseg.Segmenter(tiny("dino"), anchors=anchors))
    with pytest.raises(ValueError, match="dino0 and dino1"):
        maviseg.Segmenter(tiny("dino", 1), anchors=anchors, bank=bank)


def test_separability():
    rows = torch.tensor([[2, 0, 0], [1, 1, 0], [0, 0, 5]])
    found = separability(
        maviseg.PrototypeBank(("a", "b", "c"), rows, torch.ones(3, dtype=torch.int64))
    )
    singular = np.sqrt([1 + 0.5**0.5, 1 - 0.5**0.5, 1])
    assert found.mean_cosine == pytest.approx(0.5**0.5 / 3)
    assert found.effective_rank == pytest.approx(singular.sum() ** 2 / 3)
    assert found.closest[0][:2] == ("a", "b")


def test_with_siglip_a_concept_takes_tokens_as_far_as_it_leads():
    """Every margin is 1, but at the ten tokens where "sure" leads by 12. "absent" trails by 12."""
    scores = torch.tensor([1.0, 0.0, -50.0, -11.0]).repeat(500, 1)
    scores[:10, 2] = 13 - torch.arange(10) / 100
    features, names = torch.randn(500, 6), ["ahead", "behind", "sure", "absent"]
    capture = maviseg.Capture(scores, features, (20, 25), names, {"defaults": ["cautious_harvest"]})
    bank = maviseg.harvest([capture])
    # 10 · sigmoid(lead / 3), for leads of 1, −1, 12 and −12.
    assert bank.counts.tolist() == [6, 4, 10, 0]
    unit = torch.nn.functional.normalize(features)
    expected = [unit[10:16].mean(0), unit[10:14].mean(0), unit[:10].mean(0), torch.zeros(6)]
    torch.testing.assert_close(bank.prototypes, torch.stack(expected))
