"""The emulated address space. Its arrays are CPU tensors' own bytes."""

import collections
import contextlib
import ctypes
import weakref
from unittest import mock

import numpy as np
import torch

# As in native/memory.h: the bits of an address above this number its array.
_SLOT_SHIFT = 44
_SLOTS = 4096
_host_address = torch.Tensor.data_ptr


class Region(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_uint64) for name in ("bytes", "cells", "address", "size")),
        *((name, ctypes.c_int32) for name in ("shift", "poison")),
    )


class Pointer(int):
    """A `data_ptr()` that knows its tensor, so that a launch can be held to its bounds."""

    tensor: torch.Tensor


def _traceable_pointer(tensor):
    pointer = Pointer(_host_address(tensor))
    pointer.tensor = tensor
    return pointer


class Memory:
    def __init__(self):
        self.regions = (Region * _SLOTS)()
        self.poison = 0xFF  # the byte that fills new arrays
        self._arrays, self._unwritten = {}, {}
        self._free_slots = collections.deque(range(_SLOTS))

    @contextlib.contextmanager
    def watching_torch(self):
        """Meanwhile `torch.empty` and its kin give poisoned memory, and pointers are traceable."""
        # At its first use, `with torch.device(...)` lists torch's constructors for good.
        with torch.device("meta"):
            torch.empty(0)
        with contextlib.ExitStack() as stack:
            for owner, name in (torch, "empty"), (torch, "empty_like"), (torch.Tensor, "new_empty"):
                poisoning = self._poisoning(getattr(owner, name))
                stack.enter_context(mock.patch.object(owner, name, poisoning))
            stack.enter_context(mock.patch.object(torch.Tensor, "data_ptr", _traceable_pointer))
            yield

    def _poisoning(self, make):
        def poisoned(*arguments, **options):
            tensor = make(*arguments, **options)
            storage = tensor.untyped_storage()
            if storage.nbytes() and not tensor.is_meta:
                self._unwritten[storage.data_ptr()] = self.poison
                ctypes.memset(storage.data_ptr(), self.poison, storage.nbytes())
                weakref.finalize(storage, self._unwritten.pop, storage.data_ptr(), None)
            return tensor

        return poisoned

    def translate(self, argument):
        """A tensor or pointer becomes its emulated address. Anything else stays as it is."""
        argument = argument.tensor if isinstance(argument, Pointer) else argument
        return self._address(argument) if isinstance(argument, torch.Tensor) else argument

    def _address(self, tensor):
        """Only the tensor's first to its last element may be touched."""
        if not tensor.numel():
            return 0
        steps = zip(tensor.shape, tensor.stride(), strict=True)
        span = 1 + sum((length - 1) * stride for length, stride in steps)
        start, unit = _host_address(tensor), tensor.element_size()
        key, storage = (start, span, unit), tensor.untyped_storage()
        if key not in self._arrays:
            slot, cells = self._free_slots.popleft(), np.zeros((span, 2), np.uint32)
            # The middle of the slot, as aligned as the tensor would be in a GPU's allocation.
            address = (slot + 1 << _SLOT_SHIFT) + (1 << _SLOT_SHIFT - 1)
            address += start - storage.data_ptr() + storage.data_ptr() % 16
            poison = self._unwritten.get(storage.data_ptr(), -1)
            self.regions[slot] = Region(
                start, cells.ctypes.data, address, span * unit, unit.bit_length() - 1, poison
            )
            self._arrays[key] = slot, cells
            weakref.finalize(storage, self._forget, key)
        return self.regions[self._arrays[key][0]].address

    def _forget(self, key):
        slot, _ = self._arrays.pop(key)
        self.regions[slot].size = 0
        self._free_slots.append(slot)

    def _locate(self, address):
        slot = (address >> _SLOT_SHIFT) - 1
        region = self.regions[slot] if 0 <= slot < _SLOTS else Region()
        return region, address - region.address

    def describe(self, address):
        region, offset = self._locate(address)
        return f"byte {offset} of {region.size}" if region.address else f"byte {offset}"

    def age(self):
        """Marks every past access as long ago, for when the machine's clock starts again."""
        for _, cells in list(self._arrays.values()):
            np.minimum(cells, 1, out=cells)
