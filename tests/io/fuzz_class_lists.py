"""Any text is read as names or refused, and quickly. It needs `pip install atheris`.

python -m tests.io.fuzz_class_lists -max_total_time=300 -timeout=2 CORPUS tests/io/faults
"""

import contextlib
import sys
import warnings

import atheris

from maviseg.core.vocabulary import Vocabulary, without_shared_synonyms
from maviseg.io import class_lists, json_and_yaml


def read_or_refuse(data):
    for suffix, synonyms in (("", False), (".csv", True), (".yaml", False)):
        with contextlib.suppress(ValueError):
            classes = class_lists.parse_classes(data.decode(errors="ignore"), suffix, synonyms)
            if synonyms and isinstance(classes, list):
                classes = without_shared_synonyms(classes)
            assert all(word.strip() for word in Vocabulary.of(classes).words)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for module in (class_lists, json_and_yaml):
        for value in vars(module).values():
            if hasattr(value, "__code__") and value.__module__ == module.__name__:
                atheris.instrument_func(value)
    atheris.Setup(sys.argv, read_or_refuse)
    atheris.Fuzz()
