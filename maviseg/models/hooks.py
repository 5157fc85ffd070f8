"""Listening to a stock model and stopping it early, leaving it as it was."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from maviseg.models.loading.placement import Placement


class _Stop(Exception):
    pass


def stop(*_: Any) -> None:
    """A hook that ends the forward pass, inside `listening`."""
    raise _Stop


class Hooks(contextlib.ExitStack):
    """Forward hooks that come off on exit, whatever happens."""

    def before(self, module: nn.Module, hook: Callable[[tuple, dict], None]) -> None:
        handle = module.register_forward_pre_hook(lambda _, *call: hook(*call), with_kwargs=True)
        self.callback(handle.remove)

    def after(self, module: nn.Module, hook: Callable[[tuple, dict, Any], None]) -> None:
        handle = module.register_forward_hook(lambda _, *call: hook(*call), with_kwargs=True)
        self.callback(handle.remove)

    def keep_outputs(
        self, owner: nn.Module, names: tuple[str, ...], store: dict[str, Tensor]
    ) -> None:
        """Stores the outputs of those named submodules that `owner` has."""
        for name in names:
            if isinstance(module := getattr(owner, name, None), nn.Module):
                self.after(module, lambda _, __, out, name=name: store.update({name: out}))  # type: ignore[misc]

    def keep_attention_output(self, attention: Any, store: dict[str, Tensor]) -> None:
        """Stores the image rows' output, before its projection, as "output"."""
        self.before(attention.to_out[0], lambda args, _: store.update(output=args[0]))


def uncompiled(model: Any) -> Any:
    return getattr(model, "_orig_mod", model)


def _offload_groups(model: nn.Module) -> list[Any]:
    registries = (getattr(module, "_diffusers_hook", None) for module in model.modules())
    hooks = (registry.get_hook("group_offloading") for registry in registries if registry)
    return [hook.group for hook in hooks if hook]


def execution_device(model: nn.Module) -> torch.device:
    """Where the model computes, which for an offloaded one isn't where its weights rest."""
    if isinstance(place := getattr(model, "place", None), Placement):  # looking takes a millisecond
        return place.device
    for group in _offload_groups(model):
        return torch.device(group.onload_device)
    for module in model.modules():
        device = getattr(getattr(module, "_hf_hook", None), "execution_device", None)
        if device is not None:
            return torch.device(device)
    return next(model.parameters()).device


@contextlib.contextmanager
def offloaded_afterwards(model: nn.Module) -> Iterator[None]:
    """Does the clean-up that a whole pass, or the pipeline's next stage, would have done."""
    try:
        yield
    finally:
        for group in _offload_groups(model):
            group.offload_()
        hook = getattr(model, "_hf_hook", None)
        if hook is not None and type(hook).__name__ == "CpuOffload":
            hook.init_hook(model)


@contextlib.contextmanager
def listening(model: Any) -> Iterator[Hooks]:
    """For a pass of our own: eager, with no step cache and no gradients, and ended by `stop`."""
    with Hooks() as hooks, torch.no_grad(), contextlib.suppress(_Stop):
        # A compiled graph would miss hooks added after it was traced.
        hooks.enter_context(torch.compiler.set_stance("force_eager"))
        if getattr(model, "is_cache_enabled", False):
            hooks.callback(model.enable_cache, model._cache_config)
            model.disable_cache()
        yield hooks


def blocks_of(model: Any) -> nn.ModuleList:
    depth = model.config.num_hidden_layers
    return next(m for m in model.modules() if isinstance(m, nn.ModuleList) and len(m) == depth)


@contextlib.contextmanager
def block_outputs(model: Any) -> Iterator[list[Tensor]]:
    """Collects each block's output. transformers' own way leaves hooks that can't be pickled."""
    outputs: list[Tensor] = []
    with listening(model) as hooks:
        for block in blocks_of(model):
            hooks.after(
                block, lambda _, __, out: outputs.append(out[0] if isinstance(out, tuple) else out)
            )
        yield outputs


def resident(module: Any, name: str) -> Tensor:
    """A small parameter's values, even while accelerate has it offloaded."""
    value = getattr(module, name)
    offloaded = value.is_meta and hasattr(module, "_hf_hook")
    return module._hf_hook.weights_map[name] if offloaded else value
