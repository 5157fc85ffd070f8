"""The trained models that tests use. To download them: python -m tests.trained.models"""

import os

import pytest

from maviseg.common.defaults import DETECTOR_MODEL, FEATURES_MODEL, SAM_MODEL, WORDS_MODEL
from maviseg.models.loading import hub
from maviseg.models.loading import loader as parts

FIRST_SIGLIP = "google/siglip-base-patch16-224"
MODELS = WORDS_MODEL, FEATURES_MODEL, FIRST_SIGLIP, DETECTOR_MODEL, SAM_MODEL


def require_downloaded(*names):
    """Tests never go online, so they use what is in the hub's cache."""
    from huggingface_hub import try_to_load_from_cache

    for name in names:
        if not isinstance(try_to_load_from_cache(name, "model.safetensors"), str):
            missing = pytest.fail if os.environ.get("MAVISEG_TEST_TRAINED") else pytest.skip
            missing(f"needs the trained {name}: `make test-trained` downloads it")


def fetch(repository):
    names = "config.json", "preprocessor_config.json", "model.safetensors", *parts._TOKENIZER_FILES
    names += ("processor_config.json",)
    repository.fetch(list(filter(repository.has, names)))


if __name__ == "__main__":
    for name in MODELS:
        fetch(hub.open_repository(name, ["config.json"]))
