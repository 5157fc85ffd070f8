import json
import os

import pytest
import torch
from PIL import Image
from safetensors import safe_open

from maviseg.io import files, folders, provenance
from maviseg.io.text import read_text


def test_json_is_readable_whatever_a_name_holds(tmp_path):
    files.write_json(path := tmp_path / "new/a.json", {"é": "\udcff"})
    assert path.read_bytes() == '{\n  "é": "\\udcff"\n}\n'.encode()
    assert json.loads(path.read_bytes()) == {"é": "\udcff"}
    with pytest.raises(ValueError, match="Out of range"):
        files.write_json(path, float("nan"))
    with pytest.raises(IsADirectoryError, match="give a file name"):
        files.write_json(path.parent, 1)


def test_a_failed_rename_names_the_file_and_leaves_nothing(tmp_path, monkeypatch):
    def refuse(partial, _):
        raise OSError(13, "Permission denied", str(partial))

    monkeypatch.setattr("pathlib.Path.replace", refuse)
    with pytest.raises(PermissionError, match=r"a\.json"):
        files.write_json(tmp_path / "a.json", 1)
    assert not any(tmp_path.iterdir())


def test_a_digest_covers_the_end_of_a_long_file(tmp_path):
    (path := tmp_path / "long").write_bytes(content := bytes(2**20) + b"a")
    assert files.digest_of(path) == files.digest_of(content) != files.digest_of(content + b"b")


def test_tensor_files_say_their_format_and_version(tmp_path):
    files.save_tensors(tmp_path / "a", "bank", 2, {"x": torch.eye(2).T}, names=["é"])
    with safe_open(tmp_path / "a", "pt") as file:
        assert file.metadata() == {"format": "maviseg.bank", "version": "2", "names": '["\\u00e9"]'}


def test_which_files_are_photographs(tmp_path):
    wanted = ["A.JPG", "b.png", "deep/c.mpo", "deep/d.heic"]
    others = [".e.png", ".hidden/f.png", "out/g.png", "notes.txt", "h.eps", "i.eps", "README"]
    for path in map(tmp_path.joinpath, wanted + others):
        path.parent.mkdir(exist_ok=True)
        path.touch()
    (tmp_path / "ours.png").write_bytes(provenance.png_bytes(Image.new("L", (1, 1)), "overlay"))
    (tmp_path / "alias").symlink_to("deep")
    with pytest.warns(UserWarning, match=r"Pillow reads: 1 without a suffix, 2 \.eps$"):
        found = folders.find_images([tmp_path, tmp_path / "b.png"], skip=tmp_path / "out")
    assert found == [tmp_path / name for name in wanted]
    (tmp_path / "empty").mkdir()
    with pytest.raises(ValueError, match="holds no photographs"):
        folders.find_images([tmp_path / "empty"])


def test_a_link_upwards_is_not_followed_and_a_closed_folder_is_reported(tmp_path, monkeypatch):
    (top := tmp_path / "top").mkdir()
    (top / "closed").mkdir()
    (top / "up").symlink_to(tmp_path)
    (top / "inside.png").touch(), (tmp_path / "outside.png").touch()
    scan = os.scandir

    def refusing(path):  # permissions wouldn't stop root
        if path.endswith("closed"):
            raise PermissionError(13, "Permission denied", path)
        return scan(path)

    monkeypatch.setattr(os, "scandir", refusing)
    with pytest.warns(UserWarning, match="left out .*closed: Permission denied"):
        assert folders.find_images([top]) == [top / "inside.png"]


def test_the_size_limit_of_a_list(tmp_path):
    (path := tmp_path / "list").write_bytes(b"a" * 2**20)
    assert len(read_text(path)) == 2**20
    path.write_bytes(b"a" * (2**20 + 1))
    with pytest.raises(ValueError, match="limit of 1 MiB"):
        read_text(path)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_with_no_mark_is_read_or_refused(encoding, tmp_path):
    (path := tmp_path / "list").write_bytes("dog\ncat".encode(encoding))
    assert read_text(path) == "dog\ncat"
    path.write_bytes("狗\n猫和汽车和椅子和沙发".encode(encoding))
    with pytest.raises(ValueError, match="UTF-8"):
        read_text(path)


def test_only_our_own_old_partial_files_are_removed(tmp_path):
    names = ".maviseg-old.partial", ".maviseg-new.partial", ".download.partial"
    for name in names:
        (tmp_path / name / "inner").mkdir(parents=True)
        if "new" not in name:
            os.utime(tmp_path / name, (0, 0))
    files.remove_abandoned(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == set(names[1:])
