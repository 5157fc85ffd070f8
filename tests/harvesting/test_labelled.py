"""From labelled pictures to a bank, and from the bank to masks and their scores."""

import json
import pickle
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.metrics import jaccard_score
from torch.nn import functional

import maviseg
from maviseg.common.defaults import FEATURES_MODEL, WORDS_MODEL
from maviseg.core.examples import class_shares
from maviseg.core.prototypes import digest_of_bank
from maviseg.evaluation.benchmarks import benchmark_named
from maviseg.pipeline.query import Query

NAMES = "sky", "road", "car"
COLOURS = np.array([(90, 150, 250), (40, 40, 40), (250, 30, 30)])
HARVEST = "harvest", "examples", "--masks", "truth", "--concepts-file", "classes.txt"


def scene(number):
    labels = np.zeros((84, 112), np.uint8)
    labels[28 + 14 * (number % 2) :] = 1
    labels[42:70, 14 * number : 14 * number + 42] = 2
    noise = np.random.default_rng(number).integers(-5, 5, (84, 112, 3))
    return Image.fromarray((COLOURS[labels] + noise).astype(np.uint8)), labels


@pytest.fixture(autouse=True)
def _scenes(tiny, tmp_path, monkeypatch):
    """Two examples and three other photographs. A folder with a model's name is taken for it."""
    monkeypatch.chdir(tmp_path)
    for name in ("examples", "truth", "rest", "rest truth", "facebook"):
        Path(name).mkdir()
    Path(FEATURES_MODEL).symlink_to(tiny("dino"))
    for number in range(5):
        photographs, masks = ("examples", "truth") if number in (0, 3) else ("rest", "rest truth")
        scene(number)[0].save(f"{photographs}/{number}.png")
        Image.fromarray(scene(number)[1]).save(f"{masks}/{number}.png")
    Path("classes.txt").write_text("\n".join(NAMES))


@pytest.fixture
def with_words(tiny):
    Path("google").mkdir()
    Path(WORDS_MODEL).symlink_to(tiny("siglip"))


@pytest.fixture
def bank():
    return maviseg.harvest("examples", concepts=Path("classes.txt"), masks="truth")


def test_shares_count_each_pixel_once():
    labels = np.random.default_rng(0).integers(-1, 3, (12, 20))
    planes = functional.one_hot(torch.tensor(labels) + 1)[..., 1:].permute(2, 0, 1).float()
    assert torch.allclose(
        class_shares(labels, (3, 4), 3), functional.avg_pool2d(planes, (4, 5)).flatten(1).T
    )
    assert class_shares(np.array([[0, 1]]), (2, 4), 2).argmax(1).tolist() == [0, 0, 1, 1] * 2


def test_prototypes_are_the_means_of_their_classes():
    features, labels = torch.randn(48, 12), scene(1)[1]
    capture = maviseg.Capture(torch.randn(48, 1), features, (6, 8), ("x",), size=(112, 84))
    bank = maviseg.harvest([capture], concepts=NAMES, masks=[labels])
    unit, tokens = functional.normalize(features.double()), labels[::14, ::14].ravel()
    expected = torch.stack([unit[tokens == label].mean(0) for label in range(3)])
    assert torch.allclose(bank.prototypes.double(), expected, atol=1e-6)
    assert bank.counts.tolist() == np.bincount(tokens).tolist()


def test_the_commands_carry_the_classes_to_other_photographs(cli, bank):
    assert "examples of 3 classes from 2 images" in cli(*HARVEST)
    assert digest_of_bank(maviseg.PrototypeBank.load("bank.safetensors")) == digest_of_bank(bank)
    said = cli("segment", "rest", "--bank", "bank.safetensors", "--save-captures", "--out", "out")
    assert "Classes: 0 sky; 1 road; 2 car" in said
    segmenter = pickle.loads(pickle.dumps(maviseg.Segmenter(bank=bank)))
    for number in 1, 2, 4:
        labels, path = np.array(Image.open(f"out/{number}.png")), f"rest/{number}.png"
        assert (labels == scene(number)[1]).mean() > 0.97
        assert np.array_equal(labels, segmenter(path).labels)
        assert np.array_equal(labels, segmenter.prepare(path)().labels)
        stored = maviseg.Capture.load(f"out/{number}.safetensors")
        assert np.array_equal(labels, stored.prepare(path)().labels)
    assert np.allclose(stored.refine(), segmenter(path).scores.reshape(-1, 3))
    assert np.allclose(stored.refine(), maviseg.refine(stored.scores, stored.features, blend=0.7))


def test_a_bank_gives_its_framing_unless_another_is_asked_for(cli):
    cli(*HARVEST, "--resolution", "112x84")
    assert maviseg.Segmenter(bank="bank.safetensors")("rest/1.png").scores.shape[:2] == (21, 28)
    other = maviseg.Segmenter(bank="bank.safetensors", resolution=56)
    assert other("rest/1.png").scores.shape[:2] == (14, 14)


def test_another_example_renews_the_bank_but_no_other_file_is_replaced(cli):
    cli(*HARVEST)
    Path("rest/1.png").rename("examples/1.png")
    assert "no mask for them: examples/1.png" in cli(*HARVEST)
    Path("rest truth/1.png").rename("truth/1.png")
    assert "from 3 images" in cli(*HARVEST)
    assert "is an input" in cli(*HARVEST, "--out", "truth/1.png", "--overwrite", status=1)
    assert "other inputs" in cli(
        "harvest", "rest", "--masks", "rest truth", *HARVEST[-2:], status=1
    )
    assert "drop --pool-size" in cli(*HARVEST, "--pool-size", 1, status=1)


def test_banks_merge_exactly_and_lose_classes(bank):
    first, second = (
        maviseg.harvest([scene(number)[0]], concepts=NAMES, masks=[scene(number)[1]])
        for number in (0, 3)
    )
    assert digest_of_bank(second.merge(first)) == digest_of_bank(bank)
    assert digest_of_bank(first) != digest_of_bank(bank)
    result = maviseg.Segmenter(bank=bank.without(["road"]))("rest/1.png")
    assert result.classes == ("sky", "car") and result.labels[[5, 55], 30].tolist() == [0, 1]
    with pytest.raises(ValueError, match=r"from masks.*from words"):
        bank.merge(replace(bank, examples=None))


def test_classes_that_are_not_asked_for_are_the_background(bank):
    segmenter = maviseg.Segmenter(bank=bank)
    whole, result = (
        segmenter("rest/1.png", edges=False),
        segmenter("rest/1.png", ["Car"], edges=False),
    )
    assert result.classes == ("background", "Car")
    assert (result.labels == (whole.labels == 2)).mean() > 0.995
    assert segmenter("rest/1.png", "car, sky", background=False).classes == ("car", "sky")
    with pytest.raises(ValueError, match=r"no examples of bus.*no text"):
        maviseg.Segmenter(FEATURES_MODEL, bank=bank)("rest/1.png", ["car", "bus"])


def test_a_class_with_no_pixels_is_never_found_without_words(cli):
    Path("classes.txt").write_text("\n".join([*NAMES, "bus"]))
    assert "truth/0.png, truth/3.png: bus" in cli(*HARVEST)
    said = cli("segment", "rest", "--bank", "bank.safetensors", "--out", "out")
    assert said.count("no examples of bus") == 1 and "Not found in any photograph: bus" in said


def test_a_class_without_examples_falls_back_on_its_name(bank, with_words):
    asked, segmenter = [*NAMES, "zebra"], maviseg.Segmenter(bank=bank)
    found, shown = segmenter.capture("rest/1.png", asked), segmenter.capture("rest/1.png")
    spoken = maviseg.Segmenter(resolution=bank.source["resolution"]).capture("rest/1.png", asked)
    columns = [[spoken.concepts.index(w) for w in words] for words in spoken.classes.values()]
    scores = torch.stack([spoken.scores[:, each].double().amax(1) for each in columns], dim=1)
    margin = scores.topk(2).values.diff().abs().median()
    zebra = (scores / margin / 0.3).softmax(1)[:, -1:]
    assert found.concepts == tuple(asked) and zebra.max() > 1e-3
    expected = torch.cat([shown.scores * (1 - zebra), zebra], dim=1)
    assert torch.allclose(found.scores.double(), expected, atol=1e-3)


def test_only_a_class_without_examples_needs_the_words_model(bank):
    needs = [Query(c, bank=bank).needs_text for c in (None, "auto|car", "car, bus")]
    assert needs == [False, False, True]


def test_a_bank_of_words_gives_its_classes_with_either_model(cli, with_words):
    cli("harvest", "rest", "--concepts", "car|auto, road")
    bank = maviseg.PrototypeBank.load("bank.safetensors")
    segmenter = maviseg.Segmenter(bank=bank)
    assert np.array_equal(
        segmenter("rest/1.png").scores, segmenter("rest/1.png", "car|auto, road").scores
    )
    alone = maviseg.Segmenter(FEATURES_MODEL, bank=bank).capture("rest/1.png")
    assert tuple(alone.classes) == ("background", "car", "road")
    used = [bank.counts[bank.concepts.index(word)] > 0 for word in alone.concepts]
    cosines = (
        functional.normalize(alone.features) @ functional.normalize(bank.rows_for(alone.concepts)).T
    )
    assert any(used) and torch.allclose(alone.scores[:, used], cosines[:, used], atol=1e-5)


def test_clicks_correct_examples_and_add_classes(bank):
    ready = maviseg.Segmenter(bank=bank).prepare("rest/1.png")
    before, after = ready(), ready(clicks={"cloud": [(100, 10)]})
    assert after.classes == (*NAMES, "cloud") and (after.labels[:20] == 3).mean() > 0.3
    assert (after.labels[45:] == before.labels[45:]).mean() > 0.97


def test_a_clicked_mask_is_an_example():
    segmenter = maviseg.Segmenter(edges=True)
    ready = segmenter.prepare("rest/1.png")
    result = ready(clicks={"sky": [(50, 10)], "road": [(100, 75)], "car": [(30, 55)]})
    bank = maviseg.harvest([ready], masks=[result])
    assert digest_of_bank(bank) == digest_of_bank(maviseg.harvest(["rest/1.png"], masks=[result]))
    assert (ready(bank=bank).labels == result.labels).mean() > 0.9


def test_clicks_on_a_folder_point_to_banks(cli):
    clicks = "--click", "a:1,1", "--click", "b:80,80", "--out", "out"
    assert "same coordinates" in cli("segment", "rest", *clicks)
    assert "same coordinates" not in cli("segment", "rest/1.png", *clicks)


def test_segment_removes_specks_and_knows_that_it_did(cli):
    cli(*HARVEST)
    command = "segment", "rest", "--bank", "bank.safetensors", "--skip-done", "--out", "out"
    cli(*command)
    before = np.array(Image.open("out/1.png"))
    assert "Segmented 3 of 3" in cli(*command, "--min-area", "20%")
    after = np.array(Image.open("out/1.png"))
    assert np.array_equal(after, maviseg.remove_specks(before, 0.2)) and after.max() == 1
    assert "like 64 or 0.02%" in cli(*command, "--min-area", "0.5", status=1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"masks": [scene(0)[1]] * 2}, "1 pictures, but 2 masks"),
        ({"masks": [scene(0)[1][:9]]}, r"masks\[0\] is 112×9, but its photograph is 112×84"),
        ({"masks": [scene(0)[1] / 3]}, "fractions"),
        ({"masks": [None]}, "not a NoneType"),
        ({"masks": "truth"}, "only files can be paired"),
        ({"masks": [scene(0)[1]], "concepts": None}, "doesn't name its classes"),
    ],
)
def test_bad_masks_in_python(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        maviseg.harvest([scene(0)[0]], **{"concepts": NAMES, **arguments})


def test_a_bank_suits_only_its_own_features(bank, tiny, anchors):
    with pytest.raises(ValueError, match="harvested with model"):
        maviseg.Segmenter(tiny("dino", 1), bank=bank)
    with pytest.raises(ValueError, match="place of anchors"):
        maviseg.Segmenter(tiny("dino"), bank=bank, anchors=anchors)


@pytest.mark.filterwarnings("ignore::UserWarning")  # random weights give cause for several
@pytest.mark.parametrize("kind", ["clip", "flux", "sd3"])
def test_other_models_learn_from_their_own_features(tiny, kind):
    segmenter = maviseg.Segmenter(tiny(kind), resolution=64)
    capture = segmenter.capture("examples/0.png", NAMES)
    expected = maviseg.harvest([capture], concepts=NAMES, masks=["truth/0.png"])
    segmenter.bank = maviseg.harvest(["examples/0.png"], segmenter, NAMES, masks=["truth/0.png"])
    assert torch.equal(segmenter.bank.sums, expected.sums)
    for concepts in None, [*NAMES, "dog"]:
        result = segmenter("rest/1.png", concepts)
        assert result.classes == tuple(concepts or NAMES)
        assert np.allclose(
            result.scores, segmenter.prepare("rest/1.png")(concepts).scores, atol=0.01
        )


def test_evaluate_scores_what_segment_gives_and_shows_the_change(cli):
    evaluate = (
        "evaluate",
        "rest",
        "--masks",
        "rest truth",
        "--bank",
        "bank.safetensors",
        "--out",
        "run",
    )

    def ious():
        cli("segment", "rest", "--bank", "bank.safetensors", "--out", "out")
        found, truth = (
            [np.array(Image.open(f"{top}/{n}.png")) for n in (1, 2, 4)]
            for top in ("out", "rest truth")
        )
        return jaccard_score(np.ravel(truth), np.ravel(found), average=None)

    def scored():
        return json.loads(Path("run/results.json").read_text())["per_class_iou"]

    cli(*HARVEST, "--leave-out", "car")
    evaluate += "--concepts-file", "classes.txt"
    assert "last run" not in cli(*evaluate, "--save-masks")
    assert scored() == pytest.approx(dict(zip(NAMES, before := ious(), strict=True)))
    cli(*HARVEST)
    said, after = cli(*evaluate[:-2]), ious()
    assert list(scored().values()) == pytest.approx(after) and after[2] > before[2]
    row = next(line.split() for line in said.splitlines() if line.split()[:1] == ["car"])
    assert row[1:] == [f"{after[2]:.4f}", f"{before[2]:.4f}", f"{after[2] - before[2]:+.4f}"]


def test_evaluate_by_words_with_any_names(cli, with_words):
    words = "--concepts", r"sky, $\road$|street, background"
    cli("evaluate", "rest", "--masks", "rest truth", *words, "--out", "run")
    cli("segment", "rest", *words, "--out", "out")
    found = [np.array(Image.open(f"out/{n}.png")) for n in (1, 2, 4)]
    truth = [(scene(n)[1] + 1) % 3 for n in (1, 2, 4)]
    expected = jaccard_score(np.ravel(truth), np.ravel(found), average=None)
    scored = json.loads(Path("run/results.json").read_text())["per_class_iou"]
    assert scored == pytest.approx(
        dict(zip(("background", "sky", r"$\road$"), expected, strict=True))
    )
    assert "--root" in cli("evaluate", "rest", "--out", "other", status=1)


def test_a_benchmark_takes_a_bank_from_masks(cli):
    root = Path(__file__).parents[1] / "evaluation/stored/VOCdevkit/VOC2012"
    Path("classes.txt").write_text("\n".join(benchmark_named("voc").classes))
    folders = root / "JPEGImages", "--masks", root / "SegmentationClass"
    cli("harvest", *folders, *HARVEST[-2:])
    options = "--bank", "bank.safetensors", "--edges"
    cli("evaluate", "voc", "--root", root, "--full-vocabulary", *options, "--out", "voc")
    names = (root / "ImageSets/Segmentation/val.txt").read_text().split()
    segmenter = maviseg.Segmenter(bank="bank.safetensors")
    found = np.concatenate([segmenter(root / f"JPEGImages/{n}.jpg").labels.ravel() for n in names])
    truth = np.concatenate(
        [np.ravel(Image.open(root / f"SegmentationClass/{n}.png")) for n in names]
    )
    expected = jaccard_score(truth[truth != 255], found[truth != 255], average="macro")
    assert json.loads(Path("voc/results.json").read_text())["miou"] == pytest.approx(expected)
    assert "examples can't use" in cli(
        "evaluate",
        "voc",
        "--root",
        root,
        *options,
        "--experiment",
        "ablation",
        "--out",
        "x",
        status=1,
    )


def test_merged_banks_of_words_keep_their_classes():
    def bank_of(classes):
        words = [word for each in classes.values() for word in each]
        ones = torch.ones(len(words), 2, dtype=torch.int64)
        return maviseg.PrototypeBank(words, ones, ones[:, 0], classes=classes)

    first = bank_of({"background": ("sky", "cat"), "dog": ("dog", "puppy")})
    merged = first.merge(bank_of({"background": ("sky", "dog", "wall"), "Cat": ("Cat",)}))
    assert merged.classes == {
        "background": ("sky", "wall"),
        "dog": ("dog", "puppy"),
        "Cat": ("Cat",),
    }


def test_a_released_bank_gives_its_concepts_as_classes():
    bank = maviseg.PrototypeBank.load(
        Path(__file__).parents[1] / "models/stored/bank_v1.safetensors"
    )
    features_only = SimpleNamespace(reads_text=False, has_own_scores=False)
    assert Query(bank=bank).vocabularies(features_only)[0].names == bank.concepts
