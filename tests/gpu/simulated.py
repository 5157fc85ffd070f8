"""A GPU that isn't there: tensors that say they are on cuda:0, and hold CPU values.

It enforces CUDA's rules on mixing devices, on NumPy, and on waiting inside a CUDA graph. It knows
nothing of streams, of time, or of which dtypes an operation has a kernel for.
"""

import contextlib
import sys
import threading
from types import SimpleNamespace
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
_ANSWERS = {"device": GPU, "is_cuda": True, "is_cpu": False}
_UNCONCERNED = {"__set__", "device", "_parse_to", "_has_compatible_shallow_copy_type", "data_ptr"}
_WAITING = {"item", "tolist", "nonzero", "unique", "masked_select", "equal", "allclose"}
_WAITING |= {"__bool__", "__int__", "__float__", "__index__"}
_PRODUCTS = {"matmul", "__matmul__", "mm", "bmm", "baddbmm"}
_ANY_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_capture = SimpleNamespace(calls=None)


def _memory(tensor):
    """What views have in common."""
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _on_gpu(tensor):
    return getattr(_memory(tensor), "on_gpu", False)


def _tensors(*nested):
    return [each for each in tree_leaves(nested) if isinstance(each, torch.Tensor)]


def _placed(result, gpu):
    for tensor in _tensors(result) if gpu else ():
        _memory(tensor).on_gpu = True
    return result


def _wait(name):
    if _capture.calls is not None:
        raise RuntimeError(f"{name} is not permitted when stream is capturing")


def _is_gpu(device):
    return isinstance(device, int) or torch.device(device).type == "cuda"


def _move(tensor, *where, copy=False, **options):
    if where and isinstance(where[0], torch.Tensor):
        where = GPU if _on_gpu(where[0]) else where[0].device, where[0].dtype
    device, dtype, _, layout = torch._C._nn._parse_to(*where, **options)
    gpu = _on_gpu(tensor) if device is None else _is_gpu(device)
    if crossing := gpu != _on_gpu(tensor):
        _wait("a copy between the host and the device")
    options = {"copy": copy or crossing, "memory_format": layout or torch.preserve_format}
    return _placed(tensor.to(CPU if gpu else device, dtype, **options), gpu)


def _require_one_device(name, args, kwargs):
    """A CPU's scalar goes with anything. A GPU's tensor takes a CPU's indices, and its copy."""
    tensors = _tensors(args, kwargs)
    strays = [each for each in tensors if not _on_gpu(each) and each.ndim]
    if name in ("__getitem__", "__setitem__"):
        indices = _tensors(args[1])
        if any(each.dtype == torch.bool for each in indices):
            _wait("a boolean index")
        allowed = [*indices] if _on_gpu(args[0]) else []
        if name == "__setitem__" and not indices:  # a plain copy
            allowed = tensors
    else:
        allowed = tensors if name == "copy_" else []
    if strays:
        _wait("a copy between the host and the device")
    if any(all(each is not other for other in allowed) for each in strays):
        raise RuntimeError(f"Expected all tensors to be on the same device, cuda:0, in {name}")


class _Rules(TorchFunctionMode):
    def __init__(self, recording=True):
        super().__init__()
        self._recording = recording

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "__get__":
            asked = getattr(func.__self__, "__name__", "")
            return _ANSWERS[asked] if asked in _ANSWERS and _on_gpu(args[0]) else func(*args)
        if name in _UNCONCERNED:
            return func(*args, **kwargs)
        result = _run(func, name, args, kwargs)
        if self._recording and _capture.calls is not None:
            _capture.calls.append((func, name, args, kwargs, result))
        return result


def _run(func, name, args, kwargs):
    if name in ("to", "type_as"):
        return _move(*args, **kwargs)
    if name in ("cpu", "cuda"):
        return _move(args[0], name)
    given = any(map(_on_gpu, _tensors(args, kwargs)))
    if (device := kwargs.get("device")) is not None:
        if not (given or _is_gpu(device)):
            return func(*args, **kwargs)
        if name in ("tensor", "as_tensor"):
            return _move(func(*args, **kwargs | {"device": CPU}), device)
        if _is_gpu(device) and kwargs.get("generator") is not None:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        gpu = _is_gpu(device)
        return _placed(func(*args, **kwargs | {"device": CPU if gpu else device}), gpu)
    if given:
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name in _WAITING:
            _wait(name)
        _require_one_device(name, args, kwargs)
    if getattr(func, "namespace", "") == "maviseg":
        with _Rules(recording=False):  # ours are Python, and have the same rules to keep
            return func.redispatch(_ANY_KERNEL, *args, **kwargs)
    if given and name in _PRODUCTS and args[0].dtype == torch.float16:
        # As tensor cores add. Most CPUs take minutes over a product in float16.
        wide = tree_map_only(torch.Tensor, torch.Tensor.float, args)
        return _placed(func(*wide, **kwargs).half(), True)
    return _placed(func(*args, **kwargs), given and name != "copy_")


class _Graph:
    """A replay repeats the recorded calls, and leaves their results where they first lay."""

    def replay(self):
        with torch.overrides._pop_mode_temporarily():
            for *call, first in self.calls:
                for old, new in zip(_tensors(first), _tensors(_run(*call)), strict=True):
                    if old.layout == torch.strided and _memory(old) is not _memory(new):
                        old.copy_(new)


@contextlib.contextmanager
def _capturing(graph, **_):
    _capture.calls = graph.calls = []
    try:
        yield
    finally:
        _capture.calls = None


def _is_ours(depth=1):
    """Other libraries aren't told of the GPU, since they would remember it for good."""
    return "-packages" not in sys._getframe(depth).f_code.co_filename


def _in_every_thread(run):
    def with_rules(thread):
        with _Rules():
            run(thread)

    return with_rules


@contextlib.contextmanager
def simulated_gpu(capability=(9, 0)):
    """Meanwhile torch has one GPU. The Triton backend needs the emulator, or a stand-in."""
    answers = {
        "is_bf16_supported": True,
        "current_device": 0,
        "get_device_capability": capability,
        "get_device_name": "a simulated GPU",
        "mem_get_info": (2**36, 2**36),
        **dict.fromkeys(("memory_allocated", "max_memory_allocated"), 0),
        **dict.fromkeys(("set_device", "reset_peak_memory_stats", "empty_cache")),
    }
    functions = {name: lambda *_, answer=answer, **__: answer for name, answer in answers.items()}
    functions |= {"is_available": _is_ours, "device_count": lambda: int(_is_ours(2))}
    functions |= {"device": contextlib.nullcontext, "Stream": object}
    functions["synchronize"] = lambda *_: _wait("synchronize")
    functions["is_current_stream_capturing"] = lambda: _capture.calls is not None
    with (
        mock.patch.multiple(torch.cuda, CUDAGraph=_Graph, graph=_capturing, **functions),
        mock.patch.object(threading.Thread, "run", _in_every_thread(threading.Thread.run)),
        _Rules(),
    ):
        yield GPU
