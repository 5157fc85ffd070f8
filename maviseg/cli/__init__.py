"""The `maviseg` command."""

import functools
import warnings

import typer

from maviseg.backends.interface import BackendUnavailableError
from maviseg.backends.threads import within_quota
from maviseg.capture.loading.placement import advice_on_memory
from maviseg.cli import (
    app_command,
    console,
    demo,
    evaluate,
    export,
    harvest,
    info,
    inspect,
    merge,
    options,
    refine,
    rivals,
    segment,
    table,
)

app = typer.Typer(
    help="Clean open-vocabulary masks from a frozen image model, with no training.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    app_command.app,
    info.info,
    segment.segment,
    refine.refine,
    rivals.rivals,
    harvest.harvest,
    merge.merge,
    inspect.inspect,
    export.export,
    evaluate.evaluate,
    table.table,
):
    app.command(cls=options.GroupedHelp)(command)


def main(arguments: list[str] | None = None) -> None:
    with warnings.catch_warnings():
        say_once = functools.cache(console.complain)  # Python forgets what it has shown
        warnings.showwarning = lambda message, *_, **__: say_once(f"warning: {message}")
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        try:
            with advice_on_memory(), within_quota():
                app(arguments, prog_name="maviseg")
        except (ImportError, MemoryError, OSError, ValueError, BackendUnavailableError) as error:
            console.report(error)
            raise SystemExit(1) from None
