"""An emulated GPU, as Triton and maviseg see it."""

import contextlib
import struct
from unittest import mock

from maviseg.backends import choice
from maviseg.backends.triton import cuda_extension
from tests.gpu import targets
from tests.gpu.emulator import extension
from tests.gpu.emulator.machine import Machine

_FORMATS = {"i32": "i", "i64": "q", "u32": "I", "u64": "Q", "fp32": "f", "fp64": "d"}


@contextlib.contextmanager
def cpu_tensors_as_a_gpus(stand_in=None):
    """Lets backend="triton" take them. Without an `Extension`, torch builds the graph."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(choice, "_triton_runs_on", lambda device: True))
        if stand_in:
            patch = mock.patch.multiple(
                cuda_extension,
                serves=lambda device: True,
                _extension=lambda: stand_in,
                _placement=lambda device: stand_in.placement,
            )
            stack.enter_context(patch)
        yield


class EmulatedGpu:
    """Triton keeps its driver for good, so a process has one of these at most."""

    def __init__(self, architecture):
        self.machine = Machine(architecture)
        self.extension = None
        if extension.can_be_built():
            self.extension = extension.Extension(architecture, self.machine)
        self.variants = {}  # each Triton kernel that was launched, with its PTX
        targets.install_driver(architecture, self._launch)

    @contextlib.contextmanager
    def attached(self):
        with self.machine.memory.watching_torch(), cpu_tensors_as_a_gpus(self.extension):
            yield self

    def _launch(self, variant, grid, values):
        if variant not in self.variants:
            self.variants[variant] = variant.file("ptx").read_text()
        arguments = [*self._packed(variant, values), bytes(8), bytes(8)]  # two scratch pointers
        metadata = variant.metadata
        threads = 32 * metadata.num_warps
        self.machine.launch(
            self.variants[variant], metadata.name, grid, threads, metadata.shared, arguments
        )

    def _packed(self, variant, values):
        """Each parameter's bytes, if the values keep the promises that the compiler was given."""
        source, values = variant.source, map(self.machine.memory.translate, values)
        parameters = zip(source.signature.items(), values, strict=True)
        for number, ((name, kind), value) in enumerate(parameters):
            if kind == "constexpr":
                valid = variant.constants[name] == value
            else:
                promises = source.attrs.get((number,), ())
                valid = all(value % n == 0 for what, n in promises if what == "tt.divisibility")
                yield struct.pack("Q" if kind[0] == "*" else _FORMATS[kind], value)
            if not valid:
                raise ValueError(f"{variant.name} was not compiled for {name} = {value}")
