import functools

import huggingface_hub
import pytest

from tests.models.mock_hub import MockHub, fill_layout
from tests.support import data_path


@pytest.fixture(scope="session")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("hub")


@pytest.fixture(scope="session")
def real_layout(root):
    return functools.cache(lambda name: fill_layout(data_path("hub", name), root / name))


@pytest.fixture
def hub(root, tmp_path, monkeypatch):
    server, constants = MockHub(root), huggingface_hub.constants
    template = server.url + "/{repo_id}/resolve/{revision}/{filename}"
    monkeypatch.setattr(constants, "ENDPOINT", server.url)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")
    server.go_offline = lambda: monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    yield server
    server.shutdown()
    server.server_close()
