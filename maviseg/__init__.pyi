from . import capture
from .backends.scratch import release_memory
from .capture.capture import Capture
from .core.cuda_graph import GraphedRefine
from .core.graph import Graph, build_graph, diffuse, knn
from .core.maps import refine_maps
from .core.prototypes import PrototypeBank
from .core.refinement import refine
from .core.specks import remove_specks
from .core.upsampling import upsample_labels, upsample_probabilities
from .harvesting.pools import harvest
from .pipeline.prepared import PreparedImage
from .pipeline.segmentation import Segmentation
from .segmenter import Segmenter

__version__: str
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
