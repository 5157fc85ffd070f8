"""New commits, a hub that fails, and what the user is shown meanwhile."""

import json
import shutil
import socket
import ssl
import warnings

import huggingface_hub
import pytest
from huggingface_hub import file_download
from transformers import AutoTokenizer, CLIPModel

import maviseg
from maviseg.models.loading import hub as loading_hub
from tests.evaluation import trees
from tests.models.mock_hub import COMMIT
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


def test_a_new_commit_downloads_only_what_changed(hub, tiny, tuned, capsys):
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


def test_a_download_that_breaks_off_is_finished_by_the_next_run(hub, tiny):
    hub.breaking_off = "model.safetensors"
    with pytest.raises(OSError, match="cannot fetch"):
        source()
    hub.breaking_off = None
    assert source()["weights"] == source(tiny("clip"))["weights"]


def test_nothing_is_downloaded_once_a_file_has_gone_unanswered(hub):
    """It may hold the pixel statistics."""
    hub.refusing_once = {("HEAD", "preprocessor_config.json"): [(503, {})] * 99}
    with pytest.warns(UserWarning, match="pixel statistics"), pytest.raises(OSError, match="503"):
        source()
    assert "model.safetensors" not in hub.downloads()


def test_revisions(hub, tiny, tuned, cli, tmp_path):
    commit = hub.push(tuned, "v2")
    expected = source(tuned) | {"name": CLIP, "revision": commit}
    options = "--model", CLIP, "--revision", "v2", "--limit", 1, "--out", tmp_path / "out"
    cli("evaluate", "voc", "--root", trees.voc(tmp_path)[0], *options)
    assert json.loads((tmp_path / "out/results.json").read_text())["settings"]["source"] == expected
    with pytest.raises(OSError, match="Revision Not Found"):
        source(revision="v3")
    with pytest.raises(ValueError, match="must be a branch"):
        source(revision="../v2")
    with pytest.raises(ValueError, match="is a folder"):
        source(tuned, revision="v2")

    hub.go_offline()
    assert quiet_source(revision="v2") == quiet_source(revision=commit) == expected
    with pytest.raises(OSError, match="offline"):  # and never another branch's
        source()


@pytest.mark.parametrize("status", [401, 429, 503])
def test_what_another_program_cached_loads_when_the_hub_refuses(status, hub, root, tiny):
    folder = shutil.copytree(tiny("sd15"), root / "some/sd15", dirs_exist_ok=True)
    for path in filter(lambda path: path.is_file(), folder.rglob("*")):
        huggingface_hub.hf_hub_download("some/sd15", path.relative_to(folder).as_posix())
    hub.refusal = status, {}
    hub.requests.clear()
    assert source("some/sd15")["weights"] == source(folder)["weights"]
    assert len([path for _, path in hub.requests if "/resolve/" in path]) == 1  # and no retries
    with pytest.raises(OSError, match=str(status)):
        source()


def test_a_mirror_that_does_not_explain_its_404s(hub, root, tiny):
    hub.terse = True
    assert source() == source(tiny("clip")) | {"name": CLIP, "revision": COMMIT}
    (root / "some/empty").mkdir()
    with pytest.raises(OSError, match="for some/empty"):
        source("some/empty")


def test_a_full_disk_is_not_blamed_on_the_network(hub, monkeypatch):
    def disk_full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(file_download, "http_get", disk_full)
    with pytest.raises(OSError, match="No space left"):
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
    assert variants("float16") == []
    hub.push(folder)
    assert variants("float16") == []


def test_a_busy_hub_is_asked_again(hub, tiny):
    names = "model_index.json", "config.json", "model.safetensors"
    hub.refusing_once = {("HEAD", name): [(429, {}), (503, {})] for name in names}
    assert quiet_source()["weights"] == source(tiny("clip"))["weights"]


def test_an_unreachable_hub_keeps_its_cause(hub, monkeypatch):
    def untrusted(*_, **__):
        raise ssl.SSLCertVerificationError(1, "certificate verify failed: self-signed")

    with monkeypatch.context() as patch:
        patch.setattr(socket, "create_connection", untrusted)
        with pytest.raises(OSError, match="self-signed"):
            source()
    hub.shutdown(), hub.server_close()
    monkeypatch.setenv("https_proxy", hub.url.replace("//", "//me:secret@"))
    with pytest.raises(OSError, match="Connection refused") as caught:
        source()
    assert "secret" not in str(caught.value)
    hub.go_offline()
    with pytest.raises(OSError, match="HF_HUB_OFFLINE"):
        source()


@pytest.mark.parametrize("revision", [None, COMMIT])
def test_a_model_that_you_loaded_from_the_hub_has_its_own_pixel_statistics(revision, hub, root):
    own = {"image_mean": [0.1, 0.2, 0.3], "image_std": [0.4, 0.5, 0.6]}
    (root / CLIP / "preprocessor_config.json").write_text(json.dumps(own))
    model = CLIPModel.from_pretrained(CLIP, revision=revision)
    tokenizer = AutoTokenizer.from_pretrained(root / CLIP)
    with pytest.warns(UserWarning, match="not downloaded"):
        assert source(model, tokenizer=tokenizer)["pixels"] == "usual"
    huggingface_hub.hf_hub_download(CLIP, "preprocessor_config.json", revision=revision)
    assert source(model, tokenizer=tokenizer)["pixels"] == [*own.values()]


def test_a_features_model_names_its_own_revision(hub, root, tiny, tmp_path):
    shutil.copytree(tiny("dino"), root / "some/dino", dirs_exist_ok=True)
    commit = hub.push(tuned := altered(tiny("dino"), tmp_path / "tuned", fine_tuned), "v2")
    found = source(features_model="some/dino@v2", revision="main")
    assert found["weights"] == source(features_model=tuned)["weights"]
    assert (found["revision"], found["features_revision"]) == (COMMIT, commit)
    assert source(features_model="some/dino")["weights"] != found["weights"]
    assert source(f"some/dino@{commit}")["name"] == "some/dino"
    with pytest.raises(ValueError, match="names its own revision"):
        source("some/dino@v2", revision="main")
    with pytest.raises(ValueError, match="must be a branch"):
        source("some/dino@")


@pytest.mark.parametrize("form", ["some/files/a@2.gguf@v2", "some/files@v2/a@2.gguf"])
def test_a_single_file_names_its_own_revision(form, hub, root, tmp_path):
    for folder in root / "some/files", tmp_path / "v2":
        folder.mkdir(exist_ok=True)
        (folder / "a@2.gguf").write_text(folder.name)
    commit = hub.push(tmp_path / "v2", "v2")
    path, found = loading_hub.single_file(form)
    assert (path.read_text(), found) == ("v2", commit)
    assert loading_hub.single_file("some/files/a@2.gguf")[0].read_text() == "files"
    shutil.rmtree(root / "some/files")


def test_pixel_statistics_are_never_those_of_another_commit(hub, root, tmp_path):
    tokenizer, commits = AutoTokenizer.from_pretrained(root / CLIP), []
    for mean in 0.1, 0.2:
        folder = shutil.copytree(root / CLIP, tmp_path / str(mean))
        own = {"image_mean": mean, "image_std": 0.5}
        (folder / "preprocessor_config.json").write_text(json.dumps(own))
        commits.append(hub.push(folder))
        model = CLIPModel.from_pretrained(CLIP, revision=commits[-1])
        huggingface_hub.hf_hub_download(CLIP, "preprocessor_config.json", revision=commits[-1])
    model.config._commit_hash = commits[-1]
    assert source(model, tokenizer=tokenizer)["pixels"][0] == [0.2] * 3
    model.config._commit_hash = None
    with pytest.raises(OSError, match="differ in their pixel statistics"):
        source(model, tokenizer=tokenizer)
