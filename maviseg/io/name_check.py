"""One check on the names that a class list gave, whatever its form.

A list in a form that the reader doesn't know still gives "names", with the rest of each line stuck
to them. That shows in the result: most of them share something that they don't need to differ.
"""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from maviseg.common.names import name_key

_LONGEST_NAME, _MOST_LINES_NAMED = 2000, 5
_NUMBER = r"(?<![^\s,(\[])[-+]?\d+(?:\.\d+)?%?(?![^\s,)\]])"
_MOSTLY = 0.9  # of the names differ without what they share: a long list repeats a few
_ALONE = "write only the names, one to a line"


class _Sign(NamedTuple):
    pattern: str
    problem: str
    remedy: str = _ALONE
    certain: bool = True  # otherwise it only warns
    share: float = 0.51  # of the names, that must show it
    fewest: int = 2
    counts: bool = False  # whether it must be another in each name


_PATH = r"^(?:[.~]{0,2}/|[A-Z]:[/\\]|\\\\|https?://)(?:.*[/\\])?|/$|(?i:\.(?:jpe?g|png|txt|xml))$"
_MARKUP = (
    r"</?\w[^<>]*>|\]\([^()]*\)|\\\w|\"",  # tags, links, commands and stray quotes
    r"^[*`'\[{“‘](?=.*[*`'\]}”’]$)",  # around the whole name
    r"^(?:\[[ x]?\]|[-+>=–·→\u2500-\u257f]+|[(\[]\d+[)\]]|[a-z]\)) ",  # bullets
    r"^\w+ ?=|^(?i:name|label|class|category)_?\d*: ",  # keys
    r"^\d+ ?\||\| ?\d*$| # .*",  # other columns, and comments
)
_CODES = (
    r"#[\da-fA-F]{6,8}|0x[\da-fA-F]+|[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}",
    r"[A-Za-z]{0,3}(?:0\d+|\d{5,})|\d+(?:\.\d+)+",
)
_COLUMNS = "has other columns of numbers in it"
# Of things that names may hold, as "2 x 4 brick" does, as long as that is what tells them apart.
_SHARED = (
    _Sign(rf"{_NUMBER}(?:[ ,]+{_NUMBER})+", _COLUMNS),
    _Sign(_PATH, "is a path"),
    _Sign("|".join(_MARKUP), "has markup in it"),
    _Sign(rf"(?<![^\W_])(?:{'|'.join(_CODES)})(?![^\W_])", "has a code in it"),
    _Sign(
        r"^(?:1?\d?\d|2[0-5]\d) ",
        "begins with a number, as every class does",
        "if those are ids, put a colon after each",
        share=1,
        counts=True,
    ),
    _Sign(r"\d+", "has a number in it, as most classes do", certain=False, fewest=3),
    _Sign(r"^.*[/\\]", "may be a path", f"{_ALONE}, and join synonyms with |", certain=False),
)
# Of things that no name holds.
_SINGLE = (
    _Sign(rf"{_NUMBER}(?:[ ,]+{_NUMBER}){{2}}", _COLUMNS),
    _Sign(r"^[-=_*:+| ]{3,}$", "is a ruled line", "remove it, and any heading"),
    _Sign(
        r" \. |[^\W\d]{3}\. [^.]*[^\W\d]{3}\.|[^\W\d]\.[^\W\d]{3,}\.[^\W\d]|。.| / [^/]* / ",
        "has full stops or slashes in it",
        "separate classes with commas",
    ),
    _Sign(r":$|^// ", "looks like a heading", "remove it, or put # before it", certain=False),
    _Sign(r"(?i)^(?:n/a|[-?]+|unused|todo|tbd)$", "is a placeholder", "remove it", certain=False),
    _Sign(r"^(?:n\d{8}|/[mg]/\w+)$", "is a code, and no word", certain=False),
)


def _place_of(name: str, text: str) -> str:
    """The lines that hold it, and not as part of a longer name."""
    whole = re.compile(rf"(?<![^\W\d])(?<![^\W\d] ){re.escape(name_key(name))}(?! ?[^\W\d])")
    lines = [name_key(line) for line in text.splitlines()]
    found = [str(n) for n, line in enumerate(lines, 1) if line[:1] != "#" and whole.search(line)]
    if not found or len(lines) == 1:
        return ""
    return f"line{'s' * (len(found) > 1)} {', '.join(found[:_MOST_LINES_NAMED])}: "


def _showing(sign: _Sign, names: Sequence[str]) -> str | None:
    """The first name that shows it, if enough do."""
    found = {name: match[0] for name in names if (match := re.search(sign.pattern, name))}
    if sign in _SHARED:
        rests = {name_key(re.sub(sign.pattern, "", name)) for name in found} - {""}
        enough = max(_MOSTLY * len(found), sign.share * len(names), sign.fewest)
        if len(rests) < enough or (sign.counts and len(set(found.values())) < len(found)):
            return None
    return next(iter(found), None)


def require_text(names: Sequence[str]) -> None:
    for name in names:
        if len(name) > _LONGEST_NAME:
            raise ValueError(f"{name[:30]!r}… has {len(name):,} characters; the limit is 2,000")
        if found := re.search("[\0-\x08\x0e-\x1b\x7f\ud800-\udfff]", name):
            raise ValueError(f"{name[:30]!r} is not text: remove the character {found[0]!r}")


def require_distinct(names: Sequence[str], text: str) -> None:
    seen = set()
    for name in filter(str.strip, names):
        if name_key(name) in seen:
            raise ValueError(
                f"{_place_of(name, text)}the list names {name.strip()!r} twice. Rename one, or put "
                "another of its words first; or remove both, if they are placeholders"
            )
        seen.add(name_key(name))


def require_plain(names: Sequence[str], text: str, declared: bool) -> None:
    """A list whose form is `declared`, as JSON's is, was read rightly, and only gets a warning."""
    quoted = set() if declared else set(re.findall(r'(?=(?:"((?:[^"\n]|"")*)"))', text))
    names = [name for name in names if name.replace('"', '""') not in quoted]
    for sign in sorted(_SHARED + _SINGLE, key=lambda sign: not sign.certain):
        if name := _showing(sign, names):
            problem = f"{_place_of(name, text)}{name[:80]!r} {sign.problem}; {sign.remedy}"
            if not declared:
                problem += ". To keep a name as it is, put it in double quotes"
            if sign.certain and not declared:
                raise ValueError(problem)
            warnings.warn(problem, stacklevel=3)
            return
