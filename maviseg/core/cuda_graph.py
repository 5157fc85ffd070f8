"""`refine` recorded once as a CUDA graph, for repeated calls of one shape."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from maviseg.common.arrays import as_tensor
from maviseg.core.prototypes import PrototypeBank, prototype_rows
from maviseg.core.refinement import refine


class GraphedRefine:
    """Replays all of `refine`'s launches at once. Takes example inputs and `refine`'s options.

    Calls don't check for NaN, and one instance serves one stream at a time. To spare the copy of
    the inputs, write them into `self.scores` and `self.features` and pass those.
    """

    def __init__(
        self,
        scores: Tensor,
        features: Tensor,
        bank: PrototypeBank | Tensor | np.ndarray | None = None,
        **options: Any,
    ) -> None:
        self.scores = as_tensor("scores", scores).clone()
        self.features = as_tensor("features", features).clone()
        if not self.features.is_cuda:
            raise ValueError(f"features is on {self.features.device}; a CUDA graph needs a GPU")
        if options.pop("check_finite", False):
            raise ValueError("check_finite waits for the GPU, which a CUDA graph cannot do")
        concepts = options.pop("concepts", None)
        # The graph holds this tensor's address, so it must live as long as the graph does.
        self._prototypes = None
        if bank is not None:
            rows = prototype_rows(bank, concepts, self.scores.shape[-1], self.features)
            self._prototypes = rows.clone()
        inputs = self.scores, self.features, self._prototypes

        with torch.cuda.device(self.features.device):
            # An eager call first: it validates, compiles the kernels and runs the self-check.
            refine(*inputs, **options)
            self._graph = torch.cuda.CUDAGraph()
            with torch.cuda.graph(self._graph, stream=torch.cuda.Stream()):
                self._result = refine(*inputs, check_finite=False, **options)

    def __call__(self, scores: Tensor, features: Tensor) -> Tensor:
        inputs = ("scores", scores, self.scores), ("features", features, self.features)
        for name, given, held in inputs:
            if (given.shape, given.dtype, given.device) != (held.shape, held.dtype, held.device):
                raise ValueError(
                    f"{name} is {tuple(given.shape)} {given.dtype} on {given.device}, but the "
                    f"graph was recorded for {tuple(held.shape)} {held.dtype} on {held.device}"
                )
        with torch.inference_mode():
            for _, given, held in inputs:
                if given is not held:
                    held.copy_(given)
        self._graph.replay()
        return self._result.clone()
