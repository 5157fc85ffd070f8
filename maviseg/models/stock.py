"""Reading what a `Tower` gives from transformers' own models, which are left as they are."""

from collections.abc import Collection
from typing import Any

from torch import Tensor
from torch.nn import functional

from maviseg.models import hooks
from maviseg.models.tower import Reading


def dino_positions(model: Any) -> Tensor:
    if model.config.model_type == "dinov3_vit":  # its positions are rotary, and have no weights
        return hooks.resident(model.embeddings.patch_embeddings, "weight")
    return hooks.resident(model.embeddings, "position_embeddings")


def read_dino(model: Any, pixels: Tensor, wanted: Collection[int]) -> Reading:
    """DINOv3, which rotates its queries and keys, gives none."""
    kind, last = model.config.model_type, dict[str, Tensor]()
    with hooks.block_outputs(model) as states, hooks.Hooks() as listener:
        for name, module in hooks.blocks_of(model)[-1].named_modules():
            # transformers has had two names for each.
            leaf = name.rpartition(".")[2]
            if leaf in ("q_proj", "query", "k_proj", "key") and kind != "dinov3_vit":
                listener.after(module, lambda _, __, out, key=leaf[0]: last.update({key: out}))  # type: ignore[misc]
        options = {"interpolate_pos_encoding": True} if kind == "vit" else {}
        model(pixels.to(hooks.execution_device(model), model.dtype), **options)
    norm = model.norm if kind == "dinov3_vit" else model.layernorm
    return Reading({layer: norm(states[layer]) for layer in wanted}, last.get("q"), last.get("k"))


def _siglip_tower(model: Any) -> Any:
    return getattr(model, "vision_model", model)  # early transformers 5 wraps it


def siglip_positions(model: Any) -> Tensor:
    return hooks.resident(_siglip_tower(model).embeddings.position_embedding, "weight")


def read_siglip(model: Any, tiles: Tensor) -> tuple[Tensor, Tensor]:
    """Each token, and what the pooling head would give if it attended to that one alone."""
    tower, states = _siglip_tower(model), []
    head = tower.head
    with hooks.listening(tower) as listener:
        listener.after(tower.post_layernorm, lambda _, __, out: states.append(out))
        listener.before(head, hooks.stop)
        tower(tiles.to(hooks.execution_device(tower), model.dtype), interpolate_pos_encoding=True)
    # The head stacks its projections of queries, keys and values. Only the last matter here.
    weight, bias = (
        hooks.resident(head.attention, name).chunk(3)[2].to(states[0])
        for name in ("in_proj_weight", "in_proj_bias")
    )
    pooled = head.attention.out_proj(functional.linear(states[0], weight, bias))
    return states[0], pooled + head.mlp(head.layernorm(pooled))
