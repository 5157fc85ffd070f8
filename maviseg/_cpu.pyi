"""The native CPU kernels. Arrays are addresses, contiguous unless strides are given."""

from collections.abc import Sequence
from enum import Enum
from typing import TypeAlias

_Address: TypeAlias = int
_Steps: TypeAlias = Sequence[Sequence[float]]

CHOOSE_BASIS: int

class Dtype(Enum):
    float16 = ...
    bfloat16 = ...
    float32 = ...
    float64 = ...

class Context:
    def __init__(
        self, instruction_set: str, threads: int, openmp: bool = True, paced: bool = True
    ) -> None: ...

class Pace:
    def team(self, threads: int, now: float) -> int: ...
    def record(self, team: int, working: float, waiting: float, now: float) -> None: ...

class KnnReport:
    basis_size: int
    measured_pairs: int
    float_pairs: int
    rescanned_tokens: int
    seconds: list[tuple[str, float]]

def instruction_sets() -> list[str]: ...
def release_scratch() -> int: ...
def shares_openmp_runtime() -> bool: ...
def own_pace() -> Pace: ...
def paced_threads(threads: int) -> int: ...
def set_openmp_threads(threads: int) -> None: ...
def knn(
    context: Context,
    features: _Address,
    dtype: Dtype,
    shape: Sequence[int],
    strides: Sequence[int],
    check_finite: bool,
    prototypes: _Address,
    concepts: int,
    neighbors: int,
    rounded: bool,
    basis_size: int,
    distances: _Address,
    indices: _Address,
    similarities: _Address,
) -> list[KnnReport]: ...
def fuse_scores(
    context: Context,
    scores: _Address,
    dtype: Dtype,
    shape: Sequence[int],
    similarities: _Address,
    has_prototype: _Address,
    weight: float,
    limits: Sequence[float],
    field: _Address,
) -> tuple[bool, bool]: ...
def build_graph(
    context: Context,
    distances: _Address,
    indices: _Address,
    shape: Sequence[int],
    bandwidth_rank: int,
    matrix: Sequence[_Address],
) -> None: ...
def diffuse(
    context: Context,
    matrix: Sequence[_Address],
    graphs: int,
    capacity: int,
    field: _Address,
    shape: Sequence[int],
    definition: _Steps,
    series: _Steps,
    limits: Sequence[float],
    result: _Address,
) -> tuple[bool, int]: ...
def upsample_labels(
    context: Context,
    planes: _Address,
    shape: Sequence[int],
    wins: _Address,
    pixels: _Address,
    size: Sequence[int],
    strides: Sequence[int],
    cells: Sequence[int],
    settings: tuple[int, int, float, float, float],
    labels: _Address,
) -> None: ...
