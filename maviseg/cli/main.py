"""From the command line to a command's `run`, which is imported only then."""

import dataclasses
import functools
import gc
import importlib
import inspect
import signal
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import typer
from typer.core import TyperCommand

from maviseg.cli.flags import COMMANDS
from maviseg.cli.options import PANELS

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


class GroupedHelp(TyperCommand):
    """Typer shows panels only through Rich, which would take brackets in the help for markup."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[Any]] = {name: [] for name in ("Arguments", *PANELS, "Options")}
        for parameter in self.get_params(ctx):
            plain = "Arguments" if parameter.param_type_name == "argument" else "Options"
            if record := parameter.get_help_record(ctx):
                sections[getattr(parameter, "rich_help_panel", None) or plain].append(record)
        for name, records in sections.items():
            if records:
                with formatter.section(name):
                    formatter.write_dl(records)


def _parameters(flags: Any) -> Iterator[inspect.Parameter]:
    """Typer is shown the fields of a dataclass within as flags of their own."""
    for each in inspect.signature(flags).parameters.values():
        if dataclasses.is_dataclass(each.annotation):
            yield from _parameters(each.annotation)
        else:
            yield each.replace(kind=each.KEYWORD_ONLY)


def _filled(flags: Any, values: dict[str, Any]) -> Any:
    fields = {
        each.name: _filled(each.type, values)
        if dataclasses.is_dataclass(each.type)
        else values[each.name]
        for each in dataclasses.fields(flags)
    }
    return flags(**fields)


def _run(flags: Any, values: dict[str, Any]) -> None:
    from maviseg.backends.threads import within_quota
    from maviseg.cli import console
    from maviseg.common.errors import EXPECTED
    from maviseg.models.loading.placement import advice_on_memory

    with warnings.catch_warnings():
        say_once = functools.cache(console.complain)  # Python forgets what it has shown
        warnings.showwarning = lambda message, *_, **__: say_once(f"warning: {message}")
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        try:
            command = importlib.import_module(f"maviseg.cli.{flags.__name__.lower()}")
            with advice_on_memory(), within_quota():
                command.run(_filled(flags, values))
        except EXPECTED as error:
            console.report(error)
            raise typer.Exit(1) from None


def _add(flags: Any) -> None:
    def command(**values: Any) -> None:
        _run(flags, values)

    parameters = list(_parameters(flags))
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    app.command(flags.__name__.lower(), cls=GroupedHelp, help=flags.__doc__)(command)


app = typer.Typer(
    help="Clean open-vocabulary masks from a frozen image model, with no training.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for each in COMMANDS:
    _add(each)


def main(arguments: list[str] | None = None) -> None:
    # Importing torch and transformers makes a million objects that live to the end. Looking through
    # them for garbage, again and again, would take half a second.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # So that half-written files are removed, as after Ctrl-C.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    app(arguments, prog_name="maviseg")
