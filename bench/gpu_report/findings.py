"""What a step tells the report, as lines on its standard output."""

import contextlib
import json
import sys
import traceback

MARK = "\x1efinding "


def _send(*finding):
    print(MARK + json.dumps(finding), file=sys.__stdout__, flush=True)


def row(title, cells):
    _send("row", title, cells)


def note(text):
    _send("note", text)


def left_out(reason):
    _send("left out", reason)


def failure(text, details=None):
    _send("failure", text, details)


def hopeless(text):
    """No later step could run either."""
    _send("hopeless", text)


def cause_of(error):
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


@contextlib.contextmanager
def attempt(what):
    """A failure is reported, and the step goes on."""
    try:
        yield
    except Exception as error:
        failure(f"{what}: {cause_of(error)}", traceback.format_exc(-3)[-1500:])
