"""maviseg's Triton kernels, each with its launcher. Private to maviseg."""

import re

import triton

OLDEST_TRITON = (3, 4)

if tuple(map(int, re.findall(r"\d+", triton.__version__)[:2])) < OLDEST_TRITON:
    raise ImportError(
        "maviseg's kernels need Triton {}.{} or later, which comes with torch 2.8, but this is "
        "Triton {}".format(*OLDEST_TRITON, triton.__version__)
    )

# Triton decides this as each kernel is defined, so it is fixed at import.
INTERPRETED: bool = triton.knobs.runtime.interpret
