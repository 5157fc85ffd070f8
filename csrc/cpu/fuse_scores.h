// The field that diffusion starts from: g(scores) + weight * g(prototype similarities).
#pragma once

#include "runtime/context.h"

namespace maviseg {

// Contiguous float32 or float64.
struct ScoreView {
  const void* data;
  Dtype dtype;
  Index steps, tokens, concepts;
};

// See ScoreLimits in maviseg/backends/interface.py.
struct ScoreLimits {
  double mask_value, mask_ratio, widest_offset, largest;
};

struct FuseOutcome {
  bool finite, partly_masked, in_range;
};

// `similarities` (tokens x concepts) may be null; if not, `has_prototype` marks its meaningful
// columns.
FuseOutcome fuse_scores(const Context& context, const ScoreView& scores, const float* similarities,
                        const bool* has_prototype, double weight, const ScoreLimits& limits,
                        float* out);

}  // namespace maviseg
