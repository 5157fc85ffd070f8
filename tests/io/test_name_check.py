"""A list in a form that the reader doesn't know is never taken for names in silence."""

import json
from pathlib import Path

import pytest

from maviseg.cli.options import ConceptOptions
from maviseg.core.vocabulary import Vocabulary
from maviseg.evaluation.benchmarks import benchmark_named
from maviseg.io.class_lists import parse_classes
from maviseg.masks.class_list import ClassList

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FAULTS = Path(__file__).parent / "faults"
NAMES = ["kettle", "coffee mug", "spoon"]


def lines(form):
    return [form.format(name=name, n=n, odd=7 * n * n + 310) for n, name in enumerate(NAMES)]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("snap_labels.txt", r"line 2: '0 0 0 0 0 0 \"nothing\"' has other columns of numbers"),
        ("id_name_rgba.txt", "line 1: 'background 0 0 0 0' has other columns.*only the names"),
        ("id_name_rgba_gaps.txt", "line 1: '2 kettle 200 30 30 255' has other columns"),
        ("folder_names.txt", "line 1: '/k/kettle' is a path"),
        ("full_stops.txt", "full stops or slashes in it; separate classes with commas"),
        ("placeholders.txt", "lines 2, 4: the list names 'n/a' twice.*placeholders"),
        ("same_first_name.txt", "lines 2, 3: the list names 'pot' twice. Rename one"),
        ("table_after_prose.md", "a Markdown table"),
        ("record_without_name.json", "the id 1 has no name"),
    ],
)
def test_files_of_other_tools_are_refused_with_their_cause(name, message):
    options = ConceptOptions(concepts_file=FAULTS / name, synonyms="same" in name)
    for read in options.read, options.class_list:
        with pytest.raises(ValueError, match=message):
            read()


@pytest.mark.parametrize(
    ("form", "problem"),
    [
        ("{name} 0.{odd} 0.5 1.0", "other columns"),
        ("{odd} 12 {name}", "other columns"),
        ("C:\\data\\{name}", "is a path"),
        ("./train/{name}", "is a path"),
        ("{name}.jpg", "is a path"),
        ("**{name}**", "markup"),
        ("`{name}`", "markup"),
        ("'{name}'", "markup"),
        ("[ ] {name}", "markup"),
        ("\\item {name}", "markup"),
        ("name={name}", "markup"),
        ("label: {name}", "markup"),
        ("[{n}] {name}", "markup"),
        ("{n}|{name}", "markup"),
        ("├── {name}", "markup"),
        ("{name}/", "is a path"),
        ("[{name}](#{n})", "markup"),
        ("00{n}_{name}", "a code"),
        ("n0208562{n}-{name}", "a code"),
        ("{name} (Q15323{n})", "a code"),
        ("1.{n}.1 {name}", "a code"),
    ],
)
def test_what_most_names_share_is_refused_in_a_text_and_warned_of_in_json(form, problem):
    names = lines(form)
    with pytest.raises(ValueError, match=f"line 2: .* {problem}.*double quotes"):
        parse_classes("\n".join(["# mine", *names]))
    with pytest.warns(UserWarning, match=problem):
        assert parse_classes(json.dumps(names), ".json") == names
    assert parse_classes("\n".join(f'"{name}"' for name in names)) == names


@pytest.mark.parametrize(
    ("names", "problem"),
    [
        (lines("{name} {odd}"), "line 1: .* has a number"),
        (lines("Q{odd} {name}"), "has a number"),
        (lines("kitchen/{name}"), "may be a path"),
        (lines("n0208562{n}"), "is a code"),
        (["Classes:", *NAMES], "line 1: .* heading"),
        ([*NAMES, "N/A"], "line 4: .* placeholder"),
    ],
)
def test_what_may_be_meant_is_kept_with_a_warning(names, problem):
    with pytest.warns(UserWarning, match=problem):
        assert parse_classes("\n".join(names)) == names


@pytest.mark.parametrize(
    "names",
    [
        ["2 x 4 brick", "2 x 2 brick", "1 x 6 brick"],
        ["part 001", "part 002", "part 003"],
        ["SKU-001", "SKU-002", "SKU-003"],
        ["tv/monitor", "dog", "sofa"],
        ["St. Bernard", "Mr. Potato Head", "U.S. flag", "a photo of a dog."],
        ["dog's bowl", "cats' toys", "jack-o'-lantern"],
        ["mug (tall)", "mug (short)", "spoon (wooden)"],
        ["__ignore__", "_background_", "kettle"],
        ["size 10 20", "size 30 40"],
    ],
)
def test_what_tells_names_apart_belongs_to_them(names):
    assert parse_classes("\n".join(names)) == names


@pytest.mark.parametrize(
    "benchmark_name", ["voc", "context59", "ade20k", "cityscapes", "coco-stuff27"]
)
def test_the_benchmarks_own_lists_pass(benchmark_name):
    names = list(benchmark_named(benchmark_name).classes)
    assert parse_classes("\n".join(names)) == names


def test_reserved_names_are_no_words_to_look_for_but_keep_their_numbers():
    options = ConceptOptions(concepts_file=FAULTS / "reserved_names.txt")
    for concepts in options.read(), ["__background__", "kettle", "mug"]:
        assert Vocabulary.of(concepts, background=True).names == ("background", "kettle", "mug")
    numbers = ClassList.read(FAULTS / "reserved_names.txt").numbers
    assert numbers == {-1: "__ignore__", 0: "_background_", 1: "kettle", 2: "mug"}


@pytest.mark.parametrize(
    "text", ['[{"id": 0, "name": "a"}, {"id": 1}]', '{"0": "a", "1": null}', '[{"name": "a"}, {}]']
)
def test_a_missing_name_is_named_by_its_id(text):
    with pytest.raises(ValueError, match="the id 1 has no name"):
        parse_classes(text, ".json")
