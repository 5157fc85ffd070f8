"""CLIP: dense text scores from the last block's self-to-self attention, with no residual or MLP."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from maviseg.models import fingerprints, hooks
from maviseg.models.dino import Dino
from maviseg.models.framing import Framing, Resolution
from maviseg.models.loading import pixel_statistics
from maviseg.models.loading.loader import Loader
from maviseg.models.model import Encoding, LayerOutputs, Model, require_templates
from maviseg.models.pixels import normalised_pixels, resample

OPENAI_STATISTICS = {
    "image_mean": (0.48145466, 0.4578275, 0.40821073),
    "image_std": (0.26862954, 0.26130258, 0.27577711),
}
TEMPLATES = (
    "a photo of a {}.",
    "a photo of the {}.",
    "a close-up photo of a {}.",
    "there is a {} in the scene.",
)


class Clip(Model):
    """With a DINO model, its tokens are the features and the scores are resampled to its grid."""

    kind, title, recognises = "clip", "CLIP", "clip"
    loading_options = ("features_model",)

    @classmethod
    def load_parts(cls, loader: Loader, options: dict[str, Any]) -> list[Any]:
        import transformers

        statistics = loader.fetch_vision_model(OPENAI_STATISTICS, "tokenizer" not in options)
        if "tokenizer" not in options:
            options["tokenizer"] = loader.tokenizer(transformers.AutoTokenizer, "")
        return [loader.model(transformers.AutoModel, ""), statistics]

    @classmethod
    def parts_of(cls, model: Any, options: dict[str, Any]) -> list[Any]:
        return [model, pixel_statistics.statistics_beside(model, OPENAI_STATISTICS)]

    def __init__(
        self,
        model: Any,
        statistics: Mapping[str, Sequence[float]] = OPENAI_STATISTICS,
        dino: Dino | None = None,
        /,
        *,
        tokenizer: Any = None,
        resolution: Resolution | None = None,
        keep_aspect: bool = False,
        window: int | None = None,
        templates: Sequence[str] = TEMPLATES,
    ) -> None:
        if tokenizer is None:
            raise ValueError("a loaded CLIP model needs its tokenizer: pass tokenizer=")
        require_templates(templates)
        self.network, self._statistics, self._dino, self._tokenizer = (
            model,
            statistics,
            dino,
            tokenizer,
        )
        config = model.config.vision_config
        if resolution is None:
            resolution = min(2 * config.image_size, 448)
        self._own_framing = Framing(resolution, config.patch_size, keep_aspect, window)
        self.framing = dino.framing if dino else self._own_framing
        own = fingerprints.weights_fingerprint(model, lambda name: name != "logit_scale")
        self.source = {
            "kind": self.kind,
            **fingerprints.describe_signature(
                hooks.resident(model.vision_model.embeddings.position_embedding, "weight")
            ),
            "weights": fingerprints.joined(own, *([dino.source["weights"]] if dino else [])),
            "layers": dino.source["layers"] if dino else [config.num_hidden_layers - 1],
            "features": f"dino {dino.source['model']}" if dino else "clip",
            **self._own_framing.describe(),
            "pixels": pixel_statistics.describe(statistics, OPENAI_STATISTICS),
            "templates": list(templates),
        }
        self._text: dict[str, Tensor] = {}

    def separate_layers(self) -> list[int]:
        return self._dino.separate_layers() if self._dino else self.source["layers"]

    def _embed(self, concept: str) -> Tensor:
        if concept not in self._text:
            model = self.network
            sentences = [template.replace("{}", concept) for template in self.source["templates"]]
            length = model.config.text_config.max_position_embeddings
            inputs = self._tokenizer(
                sentences, padding=True, truncation=True, max_length=length, return_tensors="pt"
            ).to(hooks.execution_device(model))
            pooled = model.text_model(
                input_ids=inputs.input_ids, attention_mask=inputs.attention_mask
            ).pooler_output
            vectors = functional.normalize(model.text_projection(pooled).float(), dim=1)
            self._text[concept] = functional.normalize(vectors.mean(0), dim=0)
        return self._text[concept]

    def _dense_embeddings(self, pixels: Tensor) -> dict[None, Tensor]:
        model, vision = self.network, self.network.vision_model
        attention = vision.encoder.layers[-1].self_attn
        outputs = []

        def attend_to_self(args: tuple, kwargs: dict) -> None:
            states = args[0] if args else kwargs["hidden_states"]
            queries, values = (
                project(states).unflatten(-1, (-1, attention.head_dim)).transpose(1, 2)
                for project in (attention.q_proj, attention.v_proj)
            )
            heads = functional.scaled_dot_product_attention(queries, queries, values)
            outputs.append(attention.out_proj(heads.transpose(1, 2).flatten(2)))
            hooks.stop()

        with hooks.listening(model) as listener:
            listener.before(attention, attend_to_self)
            vision(
                pixels.to(hooks.execution_device(model), model.dtype), interpolate_pos_encoding=True
            )
        return {None: model.visual_projection(vision.post_layernorm(outputs[0][:, 1:])).float()}

    def encode_image(
        self, image: Image.Image, by_layer: bool = False, reused: bool = False
    ) -> Encoding:
        pixels = normalised_pixels([image], self._own_framing.size(image), self._statistics)
        dense = self._own_framing.over_windows(pixels, self._dense_embeddings)[None][0]
        if self._dino:
            ((tokens, features, _),) = self._dino.tokens([image], by_layer)
        else:
            layers = self.source["layers"] if by_layer else []
            tokens, features = None, dict.fromkeys([None, *layers], dense)
        unit = functional.normalize(dense, dim=1)

        def score(concepts: Sequence[str]) -> LayerOutputs:
            scores = unit @ torch.stack(list(map(self._embed, concepts))).T
            scores = resample(scores, self._own_framing.grid(image), self.framing.grid(image))
            return {key: (scores.to(each.device), each) for key, each in features.items()}

        return Encoding(score, features[None], tokens)
