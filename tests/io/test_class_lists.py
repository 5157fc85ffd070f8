"""Class lists as people keep them."""

import csv
import io
import json
import warnings
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from maviseg.cli.options import ConceptOptions
from maviseg.common.names import name_key
from maviseg.core.vocabulary import Vocabulary
from maviseg.io.class_lists import parse_classes
from maviseg.io.text import read_text

FAULTS = Path(__file__).parent / "faults"
KITCHEN = ["kettle", "mug", "spoon"]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize(
    "text",
    [
        "dog|puppy\ncafé table\n",
        "\r\n dog | puppy \r\n\r\ncafe\u0301\u00a0table",
        "dog|puppy\rcafé table\x1a",
        '"dog|puppy", "café table",',
        "dog|puppy;\ncafé table\t\n",
        "sep=;\n# pets, and furniture\n```\ndog|puppy;café table\n```",
    ],
)
def test_concept_files(text, encoding, tmp_path):
    (tmp_path / "words.txt").write_bytes(text.encode(encoding))
    found = Vocabulary.of(read_text(tmp_path / "words.txt"))
    assert found.classes == {"dog": ("dog", "puppy"), "café table": ("café table",)}


def test_legacy_code_page_is_refused_with_its_line(tmp_path):
    (tmp_path / "words.txt").write_bytes("dog\ncafé\n".encode("cp1252"))
    with pytest.raises(ValueError, match=r"line 2.*UTF-8"):
        read_text(tmp_path / "words.txt")


def test_background_leaves_out_words_that_classes_use():
    classes = Vocabulary.of("Tree, Background|blur", background=True).classes
    assert classes == {
        "Background": ("Background", "blur", "floor", "grass", "sky", "wall", "road"),
        "Tree": ("Tree",),
    }


def classes_in(path):
    return list(ConceptOptions(concepts_file=path).read())


@pytest.fixture
def read(tmp_path):
    def run(name, text):
        (tmp_path / name).write_text(text, "utf-8")
        return classes_in(tmp_path / name)

    return run


@pytest.mark.parametrize(
    "name", ["ids.csv", "numbered.txt", "data.yaml", "list.json", "mixed.txt", "wide_comma.txt"]
)
def test_files_from_other_tools(name):
    assert classes_in(FAULTS / name) == ["dog", "sofa"]


@pytest.mark.filterwarnings("ignore:the classes' ids")
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.tsv", "Idx\tRatio\tName\n2\t0.5\tsofa\n1\t0.25\tdog\n"),
        ("a.csv", 'My classes\n\n"Class name";"ID";"Colour"\n"dog";0;red\n"sofa";1;blue\n;;\n'),
        ("a.csv", "name\ndog\nsofa"),
        ("a.csv", "name,r,g,b\ndog,255,0,0\nsofa,0,0,255"),
        ("a.csv", "label,category\n1,sofa\n0,dog"),
        ("a.csv", "Nummer,Klasse\n0,dog\n1,sofa"),
        ("a.txt", "0,dog\n1,sofa"),
        ("a.txt", "sofa\t1\ndog\t0"),
        ("a.txt", "1. dog\n2. sofa"),
        ("a.txt", "1) dog\n2) sofa"),
        ("a.txt", "63: sofa\n17: dog"),
        ("a.txt", "id name\n5 dog\n9 sofa"),
        ("a.txt", "- dog\n- sofa"),
        ("a.txt", "['dog', 'sofa']"),
        ("a.txt", "dog、sofa；"),
        ("a.json", '{"1": "sofa", "0": "dog"}'),
        ("a.json", '{"sofa": 1, "dog": 0}'),
        ("a.json", '{"dog": ["dog", "puppy"], "sofa": "sofa"}'),
        (
            "a.json",
            '{"images": [], "categories": [{"id": 63, "name": "sofa"}, {"id": 18, "name": "dog"}]}',
        ),
        ("config.json", '{\n\t"model_type": "x",\n\t"id2label": {"0": "dog", "1": "sofa"}\n}'),
        ("a.YML", "path: ../data  # root\nnc: 2\nnames: ['dog', 'sofa']"),
        ("a.yaml", "all: &all [dog, sofa]\nnames: *all"),
        ("a.yaml", "train: [train]\nnames: [dog, sofa]"),
        ("a.csv", "Classes\nid,name\n0,dog\n1,sofa"),
        ("a.csv", "name;share\ndog;0,5\nsofa;0,25"),
        ("a.csv", "id,name,parts\n0,dog,1;2\n1,sofa,3;4"),
        ("a.csv", "LabelName,DisplayName\n/m/0bt9lr,dog\n/m/03m3pdh,sofa"),
        ("a.txt", "1. dog, 2. sofa"),
        ("a.txt", "0,dog;\n1,sofa;"),
        ("a.txt", "sofa 1\ndog 0"),
        ("a.txt", "64 128 64\tdog\n192 0 128\t\tsofa"),
        ("a.txt", "dog: (1, 2, 3)\nsofa: (4, 5, 6)"),
        ("a.txt", "0 dog #ff0000\n1 sofa #00ff00"),
        ("a.txt", "dog:::\nsofa:4,5,6:leg,arm:"),
        ("a.txt", "* dog\n* sofa"),
        ("a.txt", "nc: 2\nnames:\n- dog\n- sofa"),
    ],
)
def test_other_forms(name, text, read):
    assert read(name, text) == ["dog", "sofa"]


@pytest.mark.parametrize(
    "names",
    [
        ["747 jet", "dog"],
        ["747 jet", "737 max"],
        ["1 euro coin", "2 euro coin"],
        ["3.5 inch disk", "5.25 inch disk"],
        ["label", "bottle", "name"],
        ["0", "1", "2"],
        ["[red] car", "bus [old]"],
        ["sign: stop", "sign: yield"],
        ["type 1", "type 2"],
        ["gate 1", "pier 2"],
        ["iphone 12", "pixel 7"],
        ["A320 neo", "B747 freighter"],
        ["<unk>", "<pad>"],
    ],
)
def test_plain_lists_stay_as_they_are(names, read):
    assert read("a.txt", "\n".join(names)) == read("a.txt", ", ".join(names)) == names


def test_quotes_and_yaml_keep_names_whole(read):
    assert read("a.txt", '"2 door car"\n"4 wheeler"\n"a; b"') == ["2 door car", "4 wheeler", "a; b"]
    assert read("a.yaml", "names: [no, on, 747]") == ["no", "on", "747"]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "0,dog,pet\n1,sofa,furniture", "2 columns of text"),
        ("a.csv", "id,name\n0,dog\n0,sofa", "id 0 is given to two"),
        ("a.csv", "id,name\n0,dog\n1,", "has no name"),
        ("a.txt", "17 dog\n63 sofa", "begins with a number"),
        ("a.txt", "0 tench, Tinca tinca\n1 goldfish", "several names"),
        ("a.json", '["dog", "sofa"', "not valid JSON"),
        ("a.json", "[" * 100_000, "not valid JSON"),
        ("a.txt", "dog\0\nsofa\nmat\n\n", "is not text"),
        ("a.txt", "\x1b[32mdog\x1b[0m\nsofa", "is not text: remove the character"),
        ("a.yaml", "[dog]: sofa", "not valid JSON"),
        ("a.yaml", "train: images", "no list of classes"),
        ("a.txt", "x" * 200_000, "200,000 characters"),
        ("a.json", json.dumps(["x" * 2001, "dog"]), "2,001 characters"),
        ("a.json", json.dumps({"dog": ["x" * 2001]}), "2,001 characters"),
        ("a.json", '["\\ud800"]', "is not text"),
        ("a.txt", "\n".join(f"{n} class{n}" for n in range(40_000)), "40,000 lines"),
        ("a.yaml", "a: &a " + "x" * 10**5 + "\nnames: [" + "*a, " * 10**4 + "]", "aliases"),
        ("a.json", '{"0": "dog", "0": "sofa"}', "id 0 is given to two"),
        ("a.yaml", "names: {0: dog, 0: sofa}", "id 0 is given to two"),
        ("a.json", '{"mug": ["cup"], "label": ["sticker"]}', "may be a class"),
        ("a.csv", 'id,name\n0,"dog\n1,sofa', "never closed"),
        ("a.txt", "<labels><label>dog</label></labels>", "XML"),
        ("a.md", "| id | name |\n|--|--|\n| 0 | dog |", "drawn with"),
        ("a.py", "CLASSES = ('dog',\n 'sofa')", "source code"),
        ("a.xlsx", "PK\x03\x04\0\0", "Office document"),
    ],
)
def test_what_is_ambiguous_names_its_cause(name, text, message, read):
    with pytest.raises(ValueError, match=message):
        read(name, text)


@pytest.mark.parametrize(
    ("text", "suffix", "message"),
    [
        ("id,name\n", ".csv", "no names"),
        ("id\n0\n1\n", ".csv", "no names"),
        ("id,name\n0,\n1,\n", ".csv", "no names"),
        ("names:\n  0: dog\n  1:\n  2: cat\n", ".yaml", "the id 1 has no name"),
    ],
)
def test_a_failed_export_is_not_read_as_classes(text, suffix, message):
    with pytest.raises(ValueError, match=message):
        parse_classes(text, suffix)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *((name, KITCHEN) for name in ("colours.txt", "id_after.txt", "codes.csv", "labelmap.txt")),
        ("comma_in_cell.tsv", KITCHEN),
        ("line_break.csv", ["tea kettle", "mug", "spoon"]),
        ("synsets.txt", ["kettle|teapot", "mug", "spoon"]),
        ("class_named_label.json", ["kettle", "label|sticker", "mug"]),
    ],
)
def test_codes_colours_and_other_columns_are_not_names(name, expected):
    assert ConceptOptions(concepts_file=FAULTS / name).read() == Vocabulary.of(expected).classes


@pytest.mark.parametrize(
    ("name", "message"),
    [("one_item.pbtxt", "pbtxt"), ("header_only.csv", "no names"), ("aliases.yaml", "aliases")],
)
def test_files_that_are_refused_by_name(name, message):
    with pytest.raises(ValueError, match=message):
        classes_in(FAULTS / name)


@pytest.mark.parametrize(
    ("text", "without"),
    [
        ((FAULTS / "synonyms.txt").read_text(), ["kettle", "mug", "cup", "beaker", "spoon"]),
        ("Idx\tRatio\tName\n0\t.5\tkettle\n1\t.3\tmug, cup, beaker\n2\t.2\tspoon", KITCHEN),
        ("0 kettle\n1 mug, cup, beaker\n2 spoon", None),
        ('["kettle", "mug, cup, beaker", "spoon"]', None),
    ],
)
def test_synonyms(text, without):
    classes = ConceptOptions(text, synonyms=True).read()
    assert classes == Vocabulary.of("kettle, mug|cup|beaker, spoon").classes
    if without:
        with pytest.warns(UserWarning, match="--synonyms"):
            assert list(ConceptOptions(text).read()) == without


def test_a_synonym_of_two_classes_counts_for_one():
    with pytest.warns(UserWarning, match="only once: screen, panel"):
        classes = ConceptOptions("door, screen, panel\nscreen, panel", synonyms=True).read()
    assert classes == {"door": ("door", "panel"), "screen": ("screen",)}


def table(rows, **dialect):
    csv.writer(text := io.StringIO(), **dialect).writerows(rows)
    return text.getvalue()


def numbered(names):
    return list(enumerate(names))[::-1]


def with_header(names):
    return [("id", "note", "name"), *((n, "a, b; c", name) for n, name in numbered(names))]


# These can hold any name.
QUOTING_FORMS = [
    (".json", json.dumps),
    (".json", lambda names: json.dumps({"id2label": dict(numbered(names))}, indent=1)),
    (".json", lambda names: json.dumps({name: n for n, name in numbered(names)})),
    (".json", lambda names: json.dumps([{"id": n, "name": name} for n, name in numbered(names)])),
    (".yaml", lambda names: yaml.dump({"nc": 2, "names": names}, width=999)),
    (".yaml", lambda names: yaml.dump({"names": dict(numbered(names))}, allow_unicode=True)),
    (".csv", lambda names: table(with_header(names))),
    (".csv", lambda names: table(with_header(names), delimiter=";", quoting=csv.QUOTE_ALL)),
    (".tsv", lambda names: table(with_header(names), delimiter="\t")),
    (".txt", lambda names: table(zip(names), quoting=csv.QUOTE_ALL)),
    ("", lambda names: table([names], quoting=csv.QUOTE_ALL)),
]
BARE_FORMS = [
    *((".txt", separator.join) for separator in ("\n", "\r\n", ", ", ";", "\t", "、")),
    *(
        (".txt", lambda names, line=line: "\n".join(line.format(*each) for each in numbered(names)))
        for line in ("{} {}", "{}. {}", "{}: {}", "{},{}", "{1}: {0}", "{1}\t{0}")
    ),
    (".txt", lambda names: "".join(f"{name}:1,2,3::\n" for name in names)),
    (".txt", lambda names: "".join(f"- {name}\n" for name in names)),
]


def lists_of(letters):
    words = st.sampled_from(["label", "name", "id", "no", "null"]) | st.text(letters, min_size=1)
    names = st.lists(words, min_size=1, max_size=2).map(" ".join)
    return st.lists(names, min_size=2, max_size=6, unique_by=name_key)


@given(lists_of("abé犬"), lists_of("ab1é犬'\",;:#[]{}()*=<&-\\"))
def test_any_list_reads_back_from_any_form(bare, awkward):
    for names, forms in ((bare, BARE_FORMS + QUOTING_FORMS), (awkward, QUOTING_FORMS)):
        for suffix, write in forms:
            with warnings.catch_warnings():
                warnings.simplefilter("error" if names is bare else "ignore")
                assert parse_classes(write(names), suffix) == names, write(names)


def test_yaml_that_is_nested_too_deep_is_refused():
    with pytest.raises(ValueError, match="nested over"):
        parse_classes("names: " + "[" * 500 + "]" * 500, ".yaml")
