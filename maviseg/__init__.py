"""Training-free refinement of open-vocabulary segmentation scores.

The public API is what docs/api.md describes. Every other module is private.
"""

from maviseg import capture
from maviseg.backends.scratch import release_memory
from maviseg.capture.capture import Capture
from maviseg.cuda_graph import GraphedRefine
from maviseg.graph import Graph, build_graph, diffuse, knn
from maviseg.harvesting import harvest
from maviseg.maps import refine_maps
from maviseg.prototypes import PrototypeBank
from maviseg.readout import upsample_labels, upsample_probabilities
from maviseg.refinement import refine
from maviseg.segmentation import Segmentation
from maviseg.segmenter import Segmenter

__version__ = "0.1.0"
__all__ = [
    "Capture",
    "Graph",
    "GraphedRefine",
    "PrototypeBank",
    "Segmentation",
    "Segmenter",
    "build_graph",
    "capture",
    "diffuse",
    "harvest",
    "knn",
    "refine",
    "refine_maps",
    "release_memory",
    "upsample_labels",
    "upsample_probabilities",
]
