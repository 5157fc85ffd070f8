"""Training-free refinement of open-vocabulary segmentation scores.

The public API is what docs/reference/ describes. Every other module is private.
"""

from maviseg import capture
from maviseg.backends.scratch import release_memory
from maviseg.capture.capture import Capture
from maviseg.core.cuda_graph import GraphedRefine
from maviseg.core.graph import Graph, build_graph, diffuse, knn
from maviseg.core.maps import refine_maps
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.readout import upsample_labels, upsample_probabilities
from maviseg.core.refinement import refine
from maviseg.core.specks import remove_specks
from maviseg.harvesting import harvest
from maviseg.pipeline.prepared import PreparedImage
from maviseg.pipeline.segmentation import Segmentation
from maviseg.segmenter import Segmenter

__version__ = "0.1.0"
__all__ = [
    "Capture",
    "Graph",
    "GraphedRefine",
    "PreparedImage",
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
    "remove_specks",
    "upsample_labels",
    "upsample_probabilities",
]
