"""The stored help pages. After changing a flag or its help, run `make help-pages`."""

import re

import pytest
import typer

import maviseg_launcher
from maviseg.cli import app
from tests.support import run_python

COMMANDS = typer.main.get_command(app).commands


def squeezed(text):
    """Versions of Typer wrap lines in their own ways."""
    return re.sub(r"\s", "", text or "")


@pytest.mark.parametrize("name", COMMANDS)
def test_each_page_says_what_its_command_takes(name):
    command, page = COMMANDS[name], maviseg_launcher.stored_help([name, "--help"])
    shown = [each for each in command.params if not getattr(each, "hidden", False)]
    flags = {flag for each in shown for flag in (*each.opts, *each.secondary_opts) if "--" in flag}
    listed = re.findall(r"^  (--[\w-]+)(?: / (--[\w-]+))?", page, re.MULTILINE)
    assert {flag for pair in listed for flag in pair} - {"", "--help"} == flags
    for text in (command.help, *(each.help for each in shown)):
        assert squeezed(text) in squeezed(page)


def test_the_first_page_lists_every_command():
    page = maviseg_launcher.stored_help(["--help"])
    listed = dict(re.findall(r"^  ([a-z]+) +(.*?)\.*$", page.split("Commands:")[1], re.MULTILINE))
    assert list(listed) == list(COMMANDS)
    assert all(COMMANDS[name].help.startswith(start) for name, start in listed.items())


@pytest.mark.parametrize("arguments", [[], ["nothing", "--help"], ["segment", "a.jpg", "--help"]])
def test_anything_else_is_left_to_the_command(arguments):
    assert maviseg_launcher.stored_help(arguments) is None


def test_help_imports_no_torch():
    code = "import sys, maviseg_launcher as m; sys.argv[1:] = ['segment', '--help']; m.main()"
    assert run_python(f"{code}; assert 'torch' not in sys.modules").startswith("Usage: maviseg seg")
