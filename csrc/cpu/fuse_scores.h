// The field that diffusion starts from: g(scores) + weight * g(prototype similarities).
#pragma once

#include "runtime/context.h"

namespace maviseg {

// `scores` is steps x tokens x concepts. `similarities` (tokens x concepts) may be null; if not,
// `has_prototype` marks its meaningful columns.
void fuse_scores(const Context& context, const double* scores, Index steps, Index tokens,
                 Index concepts, const float* similarities, const bool* has_prototype,
                 double weight, float* out);

}  // namespace maviseg
