"""Parsing users' JSON and YAML, in a time that their size bounds."""

import contextlib
import json
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import yaml

_STRUCTURED = re.compile(r'(?m)\A[\[{]"|^(names|classes|categories|labels) *: *([\[{#].*)?$')
_NODE_BYTES, _MOST_BYTES, _DEEPEST_YAML = 16, 2**21, 50


def _require_distinct_ids(keys: Iterable[str]) -> None:
    """Both parsers would silently keep the last of two classes with one id."""
    for key, count in Counter(keys).items():
        if count > 1 and key.isdigit():
            raise ValueError(f"the id {key} is given to two classes; join their words with |")


def _json_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    _require_distinct_ids(key for key, _ in pairs)
    return dict(pairs)


class _Loader(getattr(yaml, "CBaseLoader", yaml.BaseLoader)):  # type: ignore[misc]
    """Builds only strings, lists and dicts, so a class named "no" stays a name."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        _require_distinct_ids(key.value for key, _ in node.value if key.id == "scalar")
        return super().construct_mapping(node, deep)


def _require_small_yaml(text: str) -> None:
    """From the parser's events, before anything is built: an alias counts as what it stands for."""
    size, sizes, open_nodes = 0, dict[str, int](), []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent | yaml.ScalarEvent):
            open_nodes.append((event.anchor, size))
            size += _NODE_BYTES + len(getattr(event, "value", ""))
        if isinstance(event, yaml.CollectionEndEvent | yaml.ScalarEvent):
            anchor, start = open_nodes.pop()
            sizes[anchor] = size - start
        elif isinstance(event, yaml.AliasEvent):
            size += sizes.get(event.anchor, _NODE_BYTES)
        if size > _MOST_BYTES:
            raise ValueError("it is YAML that, with any aliases written out, is past 2 MiB")
        if len(open_nodes) > _DEEPEST_YAML:
            raise yaml.YAMLError(f"it is nested over {_DEEPEST_YAML} deep")


def parse_json_or_yaml(text: str, suffix: str) -> Any:
    """None if the text is neither. It raises if its suffix or its keys say that it should be."""
    declared = suffix in (".json", ".yaml", ".yml") or _STRUCTURED.search(text)
    bracketed = text.startswith(("[", "{")) and text.endswith(("]", "}"))
    if not (declared or bracketed or all(x.lstrip().startswith("- ") for x in text.splitlines())):
        return None
    with contextlib.suppress(json.JSONDecodeError, RecursionError):
        return json.loads(text, object_pairs_hook=_json_object)
    try:
        _require_small_yaml(text)
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        if not declared:
            return None
        cause = " ".join(str(error).split())[:200]
        raise ValueError(f"it is not valid JSON or YAML: {cause}") from error
