"""The native CPU kernels. Arrays are addresses, contiguous unless strides are given."""

from collections.abc import Sequence
from enum import Enum
from typing import TypeAlias

_Address: TypeAlias = int
_Steps: TypeAlias = Sequence[Sequence[float]]
_Features: TypeAlias = tuple[_Address, Dtype, Sequence[int], Sequence[int]]  # shape, strides
_Scores: TypeAlias = tuple[_Address, Dtype, Sequence[int]]
_Prototypes: TypeAlias = tuple[_Address, Sequence[int], float]  # shape, scale
_Schedules: TypeAlias = tuple[_Steps, _Steps, Sequence[float]]  # definition, series, its limits
_Weights: TypeAlias = tuple[int, int, bool, _Address, _Address]  # see bindings/layers.h

CHOOSE_BASIS: int

class Dtype(Enum):
    float16 = ...
    bfloat16 = ...
    float32 = ...
    float64 = ...

class Context:
    instruction_set: str
    def __init__(
        self, instruction_set: str, threads: int, openmp: bool = True, paced: bool = True
    ) -> None: ...

class FuseOutcome:
    finite: bool
    partly_masked: bool
    in_range: bool

class DiffuseOutcome:
    finite: bool
    unreached: int

class KeptTour: ...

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
    features: _Features,
    check_finite: bool,
    prototypes: _Prototypes,
    neighbors: int,
    rounded: bool,
    basis_size: int,
    distances: _Address,
    indices: _Address,
    similarities: _Address,
) -> list[KnnReport]: ...
def fuse_scores(
    context: Context,
    scores: _Scores,
    similarities: _Address,
    has_prototype: _Address,
    weight: float,
    limits: Sequence[float],
    field: _Address,
) -> list[FuseOutcome]: ...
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
    schedules: _Schedules,
    result: _Address,
    kept: KeptTour,
) -> list[DiffuseOutcome]: ...
def refine(
    context: Context,
    scores: _Scores,
    features: _Features,
    check_finite: bool,
    neighbors: int,
    rounded: bool,
    bandwidth_rank: int,
    prototypes: _Prototypes,
    has_prototype: _Address,
    weight: float,
    limits: Sequence[float],
    schedules: _Schedules,
    result: _Address,
) -> list[tuple[FuseOutcome, DiffuseOutcome]]: ...
def relative_scores(
    context: Context,
    scores: tuple[_Address, Dtype, Sequence[int]],
    only_winners: bool,
    planes: _Address,
) -> bool: ...
def upsample(
    context: Context,
    planes: _Address,
    shape: Sequence[int],
    pixels: _Address,
    strides: Sequence[int],
    plan: tuple[Sequence[int], Sequence[int], bool, Sequence[int], Sequence[int], Sequence[int]],
    settings: tuple[int, int, float, float, float, float],
    labels: _Address,
    label_bytes: int,
    classes: Sequence[int],
    probabilities: _Address,
) -> None: ...
def padded_layer(outputs: int, inputs: int, in_bytes: bool, /) -> list[int]: ...
def round_weights(context: Context, rows: _Address, weights: _Weights, /) -> None: ...
def linear(
    context: Context,
    weights: _Weights,
    biases: _Address,
    norm: _Address,
    epsilon: float,
    activation: Sequence[float],
    states: _Address,
    rows: int,
    residual: _Address,
    out: _Address,
    /,
) -> None: ...
def attention(
    context: Context, states: _Address, shape: Sequence[int], out: _Address, /
) -> None: ...
