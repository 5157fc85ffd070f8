"""Class lists as people keep them."""

from pathlib import Path

import pytest

from maviseg.cli.options import ConceptOptions
from maviseg.io.class_lists import parse_classes
from maviseg.io.text import read_text
from maviseg.vocabulary import Vocabulary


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
    assert classes_in(Path(__file__).parent / "faults" / name) == ["dog", "sofa"]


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
        ("a.yaml", "train: images", "no list of classes"),
        ("a.txt", "x" * 200_000, "200,000 characters"),
    ],
    ids=lambda value: value[:12],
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
