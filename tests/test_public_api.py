"""What the user docs show keeps working. To lose or change an entry takes an upgrade step.

To record additions at a release: python -m tests.test_public_api > tests/public_api.json
"""

import inspect
import json
import operator
import re
from pathlib import Path

import pytest
import torch
import typer

import maviseg
from maviseg.cli.main import app
from maviseg.models import registry
from tests.support import ROOT

CAPTURE_FUNCTIONS = ["flux.concept_attention", "flux.record", "sd3.text_attention", "Capture"]
ONLY_MADE_BY_US = ["PreparedImage"]
OPERATORS = "knn", "fuse_scores", "build_graph", "diffuse", "upsample_labels"


def code_in_the_user_docs():
    pages = ROOT / "README.md", *ROOT.glob("docs/guides/*.md"), *ROOT.glob("docs/reference/*.md")
    text = "".join(page.read_text("utf-8") for page in pages)
    return " ".join(re.findall(r"```.*?```|`[^`\n]+`", text, re.DOTALL))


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


def shown_signatures():
    shown = {*re.findall(r"\w+", code_in_the_user_docs()), "__call__"}
    return {name: each for name, each in signatures().items() if name.split(".")[-1] in shown}


def operators():
    return {name: str(getattr(torch.ops.maviseg, name).default._schema) for name in OPERATORS}


def model_options():
    """What `Segmenter` takes through `**options`, for each kind of model."""
    return {each.kind: sorted(each.options()) for each in registry.KINDS}


@pytest.fixture(scope="module")
def released():
    return json.loads(Path(__file__).with_name("public_api.json").read_text())


def test_signatures_only_gain_optional_parameters(released):
    current = signatures()
    for name, before in released["signatures"].items():
        positional = [p[:2] for p in before if p[1].startswith("POSITIONAL")]
        assert [p[:2] for p in current[name][: len(positional)]] == positional, name
        defaults = {(p[0], p[1]): p[2] for p in current[name]}
        for parameter, kind, default in before:
            now = defaults.pop((parameter, kind))
            assert default in (None, now), name  # what was required may become optional
        assert None not in defaults.values(), name


def test_commands_only_gain_optional_flags(released):
    current, commands = flags(), {name.split()[0] for name in released["flags"]}
    for name, before in released["flags"].items():
        assert all(current[name][key] == before[key] for key in ("many", "takes a value")), name
        if not before["required"]:
            assert current[name]["default"] == before["default"], name
            assert not current[name]["required"], name
    for name in current.keys() - released["flags"].keys():
        assert not current[name]["required"] or name.split()[0] not in commands, name


def test_operators_keep_their_names_and_schemas(released):
    assert released["operators"].items() <= operators().items()


def test_models_keep_their_options(released):
    current = model_options()
    for kind, before in released["model options"].items():
        assert set(before) <= set(current[kind]), kind


if __name__ == "__main__":
    sections = {"signatures": shown_signatures(), "flags": flags(), "operators": operators()}
    sections["model options"] = model_options()
    blocks = (
        f'"{title}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for title, rows in sections.items()
    )
    print("{" + ",\n".join(blocks) + "}")
