"""Runs `refine` in the emulator, and notes what it launches, allocates and waits for."""

import weakref
from dataclasses import dataclass, field
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import maviseg


@dataclass
class Recording:
    kernels: list = field(default_factory=list)  # the emulator's `Executed`, one for each launch
    launches: int = 0  # of those, and of torch's operations
    syncs: int = 0
    held_bytes: int = 0
    peak_bytes: int = 0

    def hold(self, size):
        self.held_bytes += size
        self.peak_bytes = max(self.peak_bytes, self.held_bytes)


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
            self._recording.launches += 1
        return result


def record(gpu, scores, features, bank, idle=False):
    """H, and the `Recording`. If `idle`, kernels are launched but don't run."""
    recording = Recording()

    def waiting(method):
        def counted(tensor, *arguments):
            recording.syncs += 1
            return method(tensor, *arguments)

        return counted

    # On the CPU these three pass the dispatcher by. On a GPU each would wait.
    copies = {name: waiting(getattr(torch.Tensor, name)) for name in ("tolist", "numpy", "cpu")}
    with (
        gpu.attached(),
        mock.patch.multiple(gpu.machine, history=recording.kernels, idle=idle),
        mock.patch.multiple(torch.Tensor, **copies),
        _TorchOperations(recording),
    ):
        refined = maviseg.refine(scores, features, bank, backend="triton")
    if findings := gpu.machine.take_findings():
        raise RuntimeError("\n".join(map(str, findings)))
    recording.launches += len(recording.kernels)
    return refined, recording
