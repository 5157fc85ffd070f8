"""The paper's figures appear only beside its own experiment."""

import pytest

from maviseg.cli import report
from maviseg.evaluation import experiments, paper

SETTINGS = {
    "benchmark": "voc",
    "source": {
        "kind": "flux",
        "name": "black-forest-labs/FLUX.1-schnell",
        "model": "0123",
        "weights": "4567-89",
        "revision": "1" * 40,
        "layers": list(range(10, 19)),
        "features": "attention",
        "resolution": [1024, 1024],
        "sigmas": [0.75, 0.5, 0.25],
        "seed": 4,
        "readout": "dot",
        "prompt": "",
    },
    "protocol": {"vocabulary": "classes present", "readout": "argmax, then nearest"},
    "refine": experiments.DEFAULTS,
    "bank": {"recipe": [0.02, 0.3, 300], "images": 300, "from": "training images", "left_out": []},
}


def figures(section, images=1449, **changes):
    return paper.matching_figures(SETTINGS | {section: SETTINGS[section] | changes}, images)


@pytest.mark.parametrize(
    ("section", "changes"),
    [
        ("source", {"features": "block"}),
        ("source", {"prompt": "a cat"}),
        ("source", {"layers": [18]}),
        ("source", {"keep_aspect": True}),
        ("source", {"stored": True}),
        ("protocol", {"vocabulary": "full"}),
        ("protocol", {"names": "short"}),
    ],
)
def test_another_capture_or_protocol_has_none(section, changes):
    assert figures(section, **changes) is None and figures(section, images=93) is None


@pytest.mark.parametrize(
    "changes",
    [
        {"images": 1},
        {"recipe": [0.02, 0.3, 1]},
        {"from": "a file"},
        {"from": "another pool"},
        {"left_out": ["dog"]},
    ],
)
def test_another_bank_has_only_the_unrefined_row(changes):
    assert list(paper.matching_figures(SETTINGS | {"bank": SETTINGS["bank"] | changes}, 1449)) == [
        "unrefined"
    ]


def test_the_papers_own_setting(capsys):
    assert paper.matching_figures(SETTINGS | {"bank": None}, 1449)["refined"]["miou"] == 0.570
    own = {"miou": 0.5, "pacc": 0.5, "map": 0.5}
    results = SETTINGS | own | {"images": 1449, "settings": SETTINGS, "unrefined": own}
    results |= {"paper": figures("bank", left_out=["sky"]), "experiments": {"ablation": [own] * 8}}
    report.print_results(results | {"gain": {key: {"value": 0, "interval": [0, 0]} for key in own}})
    output = capsys.readouterr().out
    assert "the paper's, refined" in output and "0.5740" in output and "0.5180" in output
