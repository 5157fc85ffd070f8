"""Training-free refinement of open-vocabulary segmentation scores.

The public API is what `__all__` lists, with `maviseg.capture` as docs/api.md describes it.
"""

from maviseg.cuda_graph import GraphedRefine
from maviseg.graph import Graph, build_graph, diffuse, knn
from maviseg.prototypes import PrototypeBank
from maviseg.refinement import refine

__version__ = "0.1.0"
__all__ = [
    "Graph",
    "GraphedRefine",
    "PrototypeBank",
    "build_graph",
    "diffuse",
    "knn",
    "refine",
]
