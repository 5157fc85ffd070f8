"""Loading, from a repository, only those parts of each kind of model that its capture runs."""

import functools
import warnings
from collections.abc import Sequence
from pathlib import PurePosixPath
from types import SimpleNamespace
from typing import Any

import torch
from torch import nn

from maviseg.capture.denoising.denoiser import choose_layers
from maviseg.capture.denoising.skeletons import fill_transformer, flux_skeleton, sd3_skeleton
from maviseg.capture.flux.single_file import FluxFile
from maviseg.capture.flux.t5_encoder import StreamedT5
from maviseg.capture.loading import checkpoints, hub, quantisation
from maviseg.capture.loading.checkpoints import DIFFUSERS, TRANSFORMERS, StoredWeights
from maviseg.capture.loading.errors import ModelError
from maviseg.capture.loading.placement import Placement
from maviseg.capture.loading.quiet import quiet_loading
from maviseg.capture.loading.repository import Repository
from maviseg.capture.siglip import TextTower
from maviseg.capture.unet import signal_shares

_TOKENIZER_FILES = (
    "tokenizer_config.json",
    "special_tokens_map.json",
    "tokenizer.json",
    "vocab.json",
    "merges.txt",
    "spiece.model",
)


class Loader:
    """First names the parts, so that the whole download is known before any of it starts."""

    def __init__(self, repository: Repository, place: Placement, allow_pickle: bool) -> None:
        self._repository, self._place, self._allow_pickle = repository, place, allow_pickle
        self._files: list[str] = []
        self._checkpoints: dict[str, checkpoints.Checkpoint] = {}

    def _name_of(self, folder: str) -> str:
        return f"{self._repository.name}/{folder}".rstrip("/")

    def _want_weights(
        self, folder: str, stems: tuple[str, str], skeleton: nn.Module | None = None
    ) -> None:
        config = self._repository.read_json(str(PurePosixPath(folder, "config.json")))
        quantisation.require_plain_config(self._name_of(folder), config)
        needed = None if skeleton is None else set(skeleton.state_dict())
        self._checkpoints[folder] = checkpoints.find(
            self._repository, folder, stems, self._place.dtype, self._allow_pickle, needed
        )
        self._files += self._checkpoints[folder].files

    def _want_tokenizer(self, folder: str) -> None:
        names = [
            name
            for name in _TOKENIZER_FILES
            if self._repository.has(str(PurePosixPath(folder, name)))
        ]
        if not (
            {"tokenizer.json", "spiece.model"} & set(names)
            or {"vocab.json", "merges.txt"} <= set(names)
        ):
            raise self._repository.lacks(f"no tokenizer in {folder or 'its top folder'}")
        self._files += [str(PurePosixPath(folder, name)) for name in names]

    def _weights(self, folder: str) -> StoredWeights:
        names = self._checkpoints[folder].files
        weights = StoredWeights(self._repository.folder / name for name in names)
        quantisation.require_plain_weights(self._name_of(folder), weights.headers())
        return weights

    def _model(self, kind: Any, folder: str, unused: str = "pooler.", dtype: Any = None) -> Any:
        self._weights(folder)  # the libraries would cast integers too
        model, report = kind.from_pretrained(
            self._repository.folder / folder,
            dtype=dtype or self._place.dtype,
            output_loading_info=True,
            local_files_only=True,
            **self._checkpoints[folder].keywords(),
        )
        missing = (key for key in report["missing_keys"] if not key.startswith(unused))
        checkpoints.require_complete(self._name_of(folder), missing)
        if unused == "decoder.":
            model.decoder = None
        return model.to(self._place.device)

    def _vae(self) -> Any:
        import diffusers

        return self._model(diffusers.AutoencoderKL, "vae", unused="decoder.")

    def _tokenizer(self, kind: Any, folder: str) -> Any:
        return kind.from_pretrained(self._repository.folder / folder, local_files_only=True)

    def _want_clips(self, suffixes: Sequence[str]) -> None:
        for suffix in suffixes:
            self._want_weights(f"text_encoder{suffix}", TRANSFORMERS)
            self._want_tokenizer(f"tokenizer{suffix}")

    def _clips(self, projections: dict[str, bool]) -> dict[str, Any]:
        import transformers

        parts = {}
        for suffix, projected in projections.items():
            kind = (
                transformers.CLIPTextModelWithProjection
                if projected
                else transformers.CLIPTextModel
            )
            parts[f"text_encoder{suffix}"] = self._model(kind, f"text_encoder{suffix}")
            parts[f"tokenizer{suffix}"] = self._tokenizer(
                transformers.CLIPTokenizer, f"tokenizer{suffix}"
            )
        return parts

    def flux(
        self, layers: Sequence[int] | None, sigmas: Sequence[float], file: str | None
    ) -> tuple[Any, list[int]]:
        import transformers

        config = self._repository.read_json("transformer/config.json")
        self._want_weights("vae", DIFFUSERS)
        self._want_weights("text_encoder_2", TRANSFORMERS)
        self._want_tokenizer("tokenizer_2")
        single = FluxFile(hub.single_file(file)) if file else None
        if single:
            config["guidance_embeds"] = any("guidance_embedder" in name for name in single.names())
        layers = choose_layers("flux", layers, config, config["num_layers"])
        transformer = flux_skeleton(config, layers)
        if single:
            single.require_readable(transformer.state_dict())
        else:
            self._want_weights("transformer", DIFFUSERS, transformer)
        self._repository.fetch(self._files)

        t5 = transformers.T5Config.from_dict(
            self._repository.read_json("text_encoder_2/config.json")
        )
        pipeline = SimpleNamespace(
            text_encoder_2=StreamedT5(t5, self._weights("text_encoder_2"), self._place.device),
            tokenizer_2=self._tokenizer(transformers.T5Tokenizer, "tokenizer_2"),
            vae=self._vae(),
            transformer=transformer,
        )
        fill_transformer(transformer, single or self._weights("transformer"), self._place, sigmas)
        return pipeline, layers

    def sd3(self, layers: Sequence[int] | None) -> tuple[Any, list[int]]:
        config = self._repository.read_json("transformer/config.json")
        layers = choose_layers("sd3", layers, config, config["num_layers"])
        transformer = sd3_skeleton(config, layers)
        self._want_weights("transformer", DIFFUSERS, transformer)
        self._want_weights("vae", DIFFUSERS)
        self._want_clips(["", "_2"])
        self._repository.fetch(self._files)
        parts = self._clips({"": True, "_2": True}) | {"vae": self._vae()}
        fill_transformer(transformer, self._weights("transformer"), self._place)
        return SimpleNamespace(transformer=transformer, **parts), layers

    def _scheduler(self) -> Any:
        import diffusers

        config = self._repository.read_json("scheduler/scheduler_config.json")
        name = self._repository.read_json("model_index.json").get("scheduler", [None])[-1]
        try:
            return getattr(diffusers, name or config["_class_name"]).from_config(config)
        except ImportError:
            # Its sampler needs another package, but its noise doesn't.
            if {"beta_start", "beta_end", "beta_schedule"} <= config.keys():
                return diffusers.DDPMScheduler.from_config(config)
            raise
        except (AttributeError, KeyError) as error:
            raise ModelError(
                f"{self._name_of('scheduler')} is of an unknown kind, {name}"
            ) from error

    def unet(self) -> Any:
        import diffusers

        xl = (
            self._repository.read_json("unet/config.json").get("addition_embed_type") == "text_time"
        )
        projections = {"": False, "_2": True} if xl else {"": False}
        self._want_weights("unet", DIFFUSERS)
        self._want_weights("vae", DIFFUSERS)
        self._want_clips(list(projections))
        scheduler = self._scheduler()
        signal_shares(scheduler)  # refuses before the download
        self._repository.fetch(self._files)
        return SimpleNamespace(
            unet=self._model(diffusers.UNet2DConditionModel, "unet"),
            vae=self._vae(),
            scheduler=scheduler,
            **self._clips(projections),
        )

    def _fetch_vision_model(self, statistics: dict[str, Any], with_tokenizer: bool) -> dict:
        """Returns the pixel statistics: the model's own where it states them."""
        self._want_weights("", TRANSFORMERS)
        if with_tokenizer:
            self._want_tokenizer("")
        stated = {}
        if self._repository.has(name := "preprocessor_config.json"):
            stated = self._repository.read_json(name)
        elif self._repository.unknown(name):
            warnings.warn(
                f"{self._repository.name}'s {name} is not downloaded; "
                "assuming the usual pixel statistics",
                stacklevel=2,
            )
        self._repository.fetch(self._files)
        return {key: stated.get(key, value) for key, value in statistics.items()}

    def vision_model(
        self, statistics: dict[str, Any], with_tokenizer: bool
    ) -> tuple[Any, dict[str, Any], Any]:
        """With its pixel statistics and its tokenizer."""
        import transformers

        statistics = self._fetch_vision_model(statistics, with_tokenizer)
        return (
            self._model(transformers.AutoModel, ""),
            statistics,
            self._tokenizer(transformers.AutoTokenizer, "") if with_tokenizer else None,
        )

    def _siglip_text(self, tokenizer: Any) -> tuple[Any, Any]:
        """In float32 whatever the vision tower's dtype, so that one cache serves them all."""
        import transformers

        with quiet_loading(self._repository.name, transformers):
            model = self._model(transformers.SiglipTextModel, "", dtype=torch.float32)
            if tokenizer is None:
                tokenizer = self._tokenizer(transformers.AutoTokenizer, "")
        return model, tokenizer

    def siglip(self, statistics: dict[str, Any], tokenizer: Any) -> list[Any]:
        """The vision tower, the text tower yet to be loaded, and the pixel statistics."""
        import transformers

        statistics = self._fetch_vision_model(statistics, tokenizer is None)
        stored = (self._repository.folder / name for name in ("config.json", *self._files))
        # A tokenizer that we were handed has no files to be known by.
        identity = checkpoints.identity_of(stored) if tokenizer is None else None
        text = TextTower(functools.partial(self._siglip_text, tokenizer), identity)
        return [self._model(transformers.SiglipVisionModel, ""), text, statistics]
