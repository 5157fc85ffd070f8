"""maviseg's Triton kernels, each with its launcher. Private to maviseg."""

import triton

# Triton decides this as each kernel is defined, so it is fixed at import.
INTERPRETED: bool = triton.knobs.runtime.interpret
