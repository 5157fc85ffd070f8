"""Stores each command's --help where the launcher finds it: python -m docs.scripts.store_help"""

import typer
from typer.testing import CliRunner

from maviseg.cli import app
from maviseg_launcher import PAGES

WIDTH = 78  # what a terminal of 80 columns or more is given

if __name__ == "__main__":
    for page in PAGES.glob("*.txt"):
        page.unlink()
    for command in [[], *([name] for name in typer.main.get_command(app).commands)]:  # type: ignore[attr-defined]
        shown = CliRunner().invoke(
            app, [*command, "--help"], prog_name="maviseg", terminal_width=WIDTH
        )
        (PAGES / f"{'-'.join(['maviseg', *command])}.txt").write_text(shown.output, "utf-8")
