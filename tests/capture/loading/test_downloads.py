"""New commits, a hub that fails, and what the user is shown meanwhile."""

import json
import shutil
import warnings

import huggingface_hub
import pytest
from huggingface_hub import file_download

import maviseg
from maviseg.capture.loading import hub as loading_hub
from tests.capture.mock_hub import COMMIT
from tests.evaluation import trees
from tests.tiny_models import altered, fine_tuned

CLIP = "some/clip"


@pytest.fixture(autouse=True)
def _a_small_model_without_waiting(root, tiny, monkeypatch):
    shutil.copytree(tiny("clip"), root / CLIP, dirs_exist_ok=True)
    monkeypatch.setattr(loading_hub, "_WORTH_A_LINE", 10_000)
    monkeypatch.setattr("time.sleep", lambda _: None)  # between the hub's own retries


@pytest.fixture
def tuned(tiny, tmp_path):
    return altered(tiny("clip"), tmp_path / "tuned", fine_tuned)


def source(model=CLIP, **options):
    return maviseg.Segmenter(model, **options).source


def quiet_source(**options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return source(**options)


@pytest.mark.parametrize("links", ["symbolic", "hard", "none"])
def test_a_new_commit_downloads_only_what_changed(links, hub, tiny, tuned, capsys, monkeypatch):
    def refuse(*_):
        raise PermissionError

    if links != "symbolic":
        monkeypatch.setattr(file_download, "are_symlinks_supported", lambda *_, **__: False)
    if links == "none":
        monkeypatch.setattr("pathlib.Path.hardlink_to", refuse)
    first = source()
    assert first["revision"] == COMMIT and "Downloading" in capsys.readouterr().err

    commit = hub.push(tiny("clip"))
    assert source() == first | {"revision": commit}
    assert not hub.downloads() and "Downloading" not in capsys.readouterr().err

    commit = hub.push(tuned)  # whose files have the same sizes
    latest = source()
    assert latest["weights"] == source(tuned)["weights"] != first["weights"]
    assert hub.downloads() == {"model.safetensors"}
    hub.go_offline()
    assert quiet_source() == latest


def test_a_download_that_breaks_off(hub, tuned):
    hub.breaking_off = "model.safetensors"
    with pytest.raises(OSError, match=r"model\.safetensors broke off .* run this again"):
        source()
    hub.breaking_off = None
    first = source()

    hub.push(tuned)
    hub.breaking_off = "model.safetensors"
    with pytest.warns(UserWarning, match="using commit 1111111 .* broke off"):
        assert source() == first
    hub.go_offline()
    assert quiet_source() == first


def test_a_branch_that_another_program_moved_to_a_commit_that_is_not_all_here(hub, tuned):
    first = source()
    hub.push(tuned)
    huggingface_hub.hf_hub_download(CLIP, "config.json")
    hub.go_offline()
    with pytest.warns(UserWarning, match="using commit 1111111"):
        assert source() == first
    with pytest.raises(OSError, match="check the network"):
        source(revision="main")


def test_revisions(hub, tiny, tuned, cli, tmp_path):
    commit = hub.push(tuned, "v2")
    expected = source(tuned) | {"name": CLIP, "revision": commit}
    options = "--model", CLIP, "--revision", "v2", "--limit", 1, "--out", tmp_path / "out"
    cli("evaluate", "voc", "--root", trees.voc(tmp_path)[0], *options)
    assert json.loads((tmp_path / "out/results.json").read_text())["settings"]["source"] == expected
    with pytest.raises(OSError, match="no such revision"):
        source(revision="v3")
    with pytest.raises(ValueError, match="must be a branch"):
        source(revision="../v2")
    with pytest.raises(ValueError, match="is a folder"):
        source(tuned, revision="v2")

    hub.go_offline()
    assert quiet_source(revision="v2") == quiet_source(revision=commit) == expected
    with pytest.raises(OSError, match="check the network"):  # and never another branch's
        source()


@pytest.mark.parametrize("status", [401, 429, 503])
def test_what_another_program_cached_loads_when_the_hub_refuses(status, hub, root, tiny):
    folder = shutil.copytree(tiny("sd15"), root / "some/sd15", dirs_exist_ok=True)
    for path in filter(lambda path: path.is_file(), folder.rglob("*")):
        huggingface_hub.hf_hub_download("some/sd15", path.relative_to(folder).as_posix())
    hub.refusal = status, {}
    hub.requests.clear()
    with pytest.warns(UserWarning, match=f"from the cache, since .* answered {status}"):
        assert source("some/sd15")["weights"] == source(folder)["weights"]
    assert len([path for _, path in hub.requests if "/resolve/" in path]) == 1
    with pytest.raises(OSError, match=f"answered {status}"):
        source()


def test_a_mirror_that_does_not_explain_its_404s(hub, root, tiny):
    hub.terse = True
    assert source() == source(tiny("clip")) | {"name": CLIP, "revision": COMMIT}
    (root / "some/empty").mkdir()
    with pytest.raises(OSError, match="doesn't serve some/empty"):
        source("some/empty")


def test_a_full_disk_is_not_blamed_on_the_network(hub, monkeypatch):
    def disk_full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(file_download, "http_get", disk_full)
    with pytest.raises(OSError, match=r"cannot store some/clip .* No space left"):
        source()


@pytest.mark.parametrize("hidden", [False, True])
def test_the_hubs_progress_bars_stay_as_they_were_set(hidden, hub, monkeypatch):
    utils, get, seen = huggingface_hub.utils, file_download.http_get, set()

    def watch(*arguments, **options):
        seen.add(utils.are_progress_bars_disabled())
        return get(*arguments, **options)

    monkeypatch.setattr(file_download, "http_get", watch)
    monkeypatch.setitem(
        utils.are_progress_bars_disabled.__globals__, "HF_HUB_DISABLE_PROGRESS_BARS", None
    )
    (utils.disable_progress_bars if hidden else utils.enable_progress_bars)()
    try:
        source()
        assert seen == {hidden} == {utils.are_progress_bars_disabled()}
    finally:
        utils.enable_progress_bars()


def test_a_float16_run_fetches_float16_files_unless_it_has_others(hub, root, tiny, tmp_path):
    def variants(dtype):
        hub.requests.clear()
        source("some/sdxl", dtype=dtype)
        return [".fp16." in name for name in hub.downloads() if name.endswith(".safetensors")]

    folder = shutil.copytree(tiny("sdxl"), root / "some/sdxl")
    for path in list(folder.rglob("*.safetensors")):
        shutil.copy(path, path.with_suffix(".fp16.safetensors"))
    assert variants("float16") == [True] * 4
    shutil.rmtree(tmp_path / "cache")
    assert variants("float32") == [False] * 4
    hub.push(folder)
    assert variants("float16") == []
