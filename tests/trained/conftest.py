import pytest

import maviseg
from maviseg.common.defaults import FEATURES_MODEL, WORDS_MODEL
from tests.trained.models import require_downloaded


@pytest.fixture(scope="module", autouse=True)
def _default_models():
    require_downloaded(WORDS_MODEL, FEATURES_MODEL)


@pytest.fixture(scope="module")
def segmenter(_default_models, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MAVISEG_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        loaded = maviseg.Segmenter()
        assert loaded.source["name"] == WORDS_MODEL
    return loaded


@pytest.fixture
def in_int16(monkeypatch):
    """For long lists. It is quicker than float32, and well within the tolerances."""
    monkeypatch.setenv("MAVISEG_CPU_DTYPE", "int16")
