"""What was released keeps working. public_api.json may gain entries, but never lose or change one.

To record additions at a release: python -m tests.test_public_api > tests/public_api.json
"""

import inspect
import json
import operator
from pathlib import Path

import pytest
import torch
import typer

import maviseg
from maviseg.capture import registry
from maviseg.cli import app

CAPTURE_FUNCTIONS = ["flux.concept_attention", "flux.record", "sd3.text_attention", "Capture"]
ONLY_MADE_BY_US = ["PreparedImage"]

# Released as False. None stands for the model's default, which is False for all released models.
LEFT_TO_THE_MODEL = "edges", "background"


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    found = {}
    for name in [*maviseg.__all__, *(f"capture.{name}" for name in CAPTURE_FUNCTIONS)]:
        value = operator.attrgetter(name)(maviseg)
        if callable(value) and name not in ONLY_MADE_BY_US:
            found[name] = parameters(value)
        for member in vars(value) if inspect.isclass(value) else ():
            if member == "__call__" or not member.startswith("_"):
                attribute = getattr(value, member)
                found[f"{name}.{member}"] = parameters(attribute) if callable(attribute) else []
    return found


def flags():
    return {
        f"{name} {spelling}": {
            "required": p.required,
            "default": str(p.default),
            "many": p.multiple or p.nargs < 0,
            "takes a value": not getattr(p, "is_flag", False),
        }
        for name, command in typer.main.get_command(app).commands.items()
        for p in command.params
        for spelling in (*p.opts, *p.secondary_opts)
    }


def operators():
    names = torch._C._dispatch_get_all_op_names()
    ours = sorted(n.removeprefix("maviseg::") for n in names if n.startswith("maviseg::"))
    overloads = {n: operator.attrgetter(n if "." in n else f"{n}.default") for n in ours}
    return {name: str(get(torch.ops.maviseg)._schema) for name, get in overloads.items()}


def model_options():
    """What `Segmenter` takes through `**options`, for each kind of model."""
    return {each.kind: sorted(each.options()) for each in registry.CAPTURERS}


@pytest.fixture(scope="module")
def released():
    return json.loads(Path(__file__).with_name("public_api.json").read_text())


def keeps_its_default(name, before, now):
    """What was required may become optional."""
    return before in (None, now) or (
        name in LEFT_TO_THE_MODEL and (before, now) == ("False", "None")
    )


def test_signatures_only_gain_optional_parameters(released):
    current = signatures()
    for name, before in released["signatures"].items():
        positional = [p[:2] for p in before if p[1].startswith("POSITIONAL")]
        assert [p[:2] for p in current[name][: len(positional)]] == positional, name
        defaults = {(p[0], p[1]): p[2] for p in current[name]}
        for parameter, kind, default in before:
            assert keeps_its_default(parameter, default, defaults.pop((parameter, kind))), name
        assert None not in defaults.values(), name


def test_commands_only_gain_optional_flags(released):
    current, commands = flags(), {name.split()[0] for name in released["flags"]}
    for name, before in released["flags"].items():
        assert all(current[name][key] == before[key] for key in ("many", "takes a value")), name
        if not before["required"]:
            defaults = before["default"], current[name]["default"]
            assert keeps_its_default(name.split()[1].lstrip("-"), *defaults), name
            assert not current[name]["required"], name
    for name in current.keys() - released["flags"].keys():
        assert not current[name]["required"] or name.split()[0] not in commands, name


def test_operators_keep_their_names_and_schemas(released):
    assert released["operators"].items() <= operators().items()


def test_models_keep_their_options(released):
    current = model_options()
    for kind, before in released["model options"].items():
        assert set(before) <= set(current[kind]), kind


def test_earlier_operator_names_compute_refine():
    scores, features, bank = torch.randn(40, 3), torch.randn(40, 8), torch.randn(3, 8)
    ops = torch.ops.maviseg
    distances, indices, similarities = ops.scan(features[None], bank, 10, "auto", True)
    field = ops.seed(scores[None], similarities, bank, 0.5, "auto", True)
    matrix = ops.transition(distances, indices, 7, "auto")
    found = ops.propagate(*matrix, field, 0.9, 0.98, 30, "auto", True)
    assert torch.equal(found, maviseg.refine(scores, features, bank, neighbors=10))


if __name__ == "__main__":
    sections = {"signatures": signatures(), "flags": flags(), "operators": operators()}
    sections["model options"] = model_options()
    blocks = (
        f'"{title}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for title, rows in sections.items()
    )
    print("{" + ",\n".join(blocks) + "}")
