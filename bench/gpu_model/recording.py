"""Runs the real launchers with no GPU, compiling each kernel and noting what would be launched.

Each kernel gets just the specialisation that it would on the device. Tensors stay on the CPU and
nothing is computed. This changes Triton and maviseg for good, so it needs a process of its own.
"""

import contextlib
import weakref
from dataclasses import dataclass, field
from types import SimpleNamespace
from unittest import mock

import torch
import triton
from torch.utils._python_dispatch import TorchDispatchMode
from triton.backends.compiler import GPUTarget
from triton.compiler import CompiledKernel

from maviseg.backends import choice, cuda_extension
from tests.gpu.host_extension import HostExtension

_ARGUMENTS_OF_THE_DRIVER = 6  # stream, function, two kinds of metadata and two hooks


@dataclass
class Launch:
    kernel: CompiledKernel
    grid: tuple[int, int, int]
    arguments: dict


@dataclass
class Recording:
    triton: list[Launch] = field(default_factory=list)
    torch_operations: list[str] = field(default_factory=list)
    extension_calls: int = 0
    syncs: int = 0
    held_bytes: int = 0
    peak_bytes: int = 0

    def hold(self, size):
        self.held_bytes += size
        self.peak_bytes = max(self.peak_bytes, self.held_bytes)

    @property
    def launches(self):
        return len(self.triton) + len(self.torch_operations) + self.extension_calls


class _TorchOperations(TorchDispatchMode):
    def __init__(self, recording):
        super().__init__()
        self._recording = recording

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.namespace == "maviseg":
            with self:
                return op._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args)
        result = op(*args, **kwargs or {})
        if {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(op.tags):
            self._recording.syncs += 1
        elif "empty" in op.__name__:
            self._recording.hold(result.nbytes)
            weakref.finalize(result.untyped_storage(), self._recording.hold, -result.nbytes)
        elif not op.is_view:
            self._recording.torch_operations.append(str(op))
        return result


def pretend_cpu_is_a_gpu():
    """Sends CPU tensors down the Triton backend, and to a CUDA extension that runs nothing."""
    extension = HostExtension(idle=True)
    choice._triton_runs_on = cuda_extension.serves = lambda device: True
    cuda_extension._extension = lambda: extension.module
    cuda_extension._placement = lambda device: extension.placement
    return extension


class Recorder:
    def __init__(self, architecture):
        nvidia = architecture.startswith("sm_")
        target = (
            GPUTarget("cuda", int(architecture[3:]), 32)
            if nvidia
            else GPUTarget("hip", architecture, 64)
        )
        triton.runtime.driver.set_active(
            SimpleNamespace(
                get_current_target=lambda: target,
                get_current_device=lambda: 0,
                get_current_stream=lambda device: 0,
            )
        )
        self._extension = pretend_cpu_is_a_gpu()

    @contextlib.contextmanager
    def recording(self):
        recording, calls = Recording(), self._extension.state.calls

        def launcher(kernel):
            def launch(x, y, z, *rest):
                named = zip(kernel.src.fn.arg_names, rest[_ARGUMENTS_OF_THE_DRIVER:], strict=True)
                recording.triton.append(Launch(kernel, (x, y, z), dict(named)))

            return launch

        def waiting(method):
            def counted(tensor, *arguments):
                recording.syncs += 1
                return method(tensor, *arguments)

            return counted

        # On the CPU these three pass the dispatcher by. On a GPU each would wait.
        copies = {name: waiting(getattr(torch.Tensor, name)) for name in ("tolist", "numpy", "cpu")}
        with (
            mock.patch.object(
                CompiledKernel, "run", property(launcher, lambda *_: None), create=True
            ),
            mock.patch.object(CompiledKernel, "_init_handles", lambda _: None),
            mock.patch.multiple(torch.Tensor, **copies),
            _TorchOperations(recording),
        ):
            yield recording
        recording.extension_calls = self._extension.state.calls - calls
