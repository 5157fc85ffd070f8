// From scores on the token grid to every pixel. docs/internals/edge-filter.md describes the filter.
#pragma once

#include "runtime/context.h"

namespace maviseg {

// Contiguous classes x rows x columns.
struct ScorePlanes {
  const float* data;
  Index classes, rows, columns;
};

// These three mirror maviseg/backends/{sampling,edge_filter}.py, which explain them.
struct Sampling {
  Index row_start, row_step, column_start, column_step;
};

struct ReadoutPlan {
  Index height, width, cell_rows, cell_columns;
  bool logits;
  Sampling tokens_to_pixels, tokens_to_cells, cells_to_pixels;
};

struct EdgeFilter {
  Index steps, distances;
  float pull, cell_contrast, pixel_contrast, pixel_pull;
};

// Planes of probabilities for `count` classes, which may be none.
struct SoftMasks {
  const int32_t* classes;
  Index count;
  float* planes;
};

// Without the photograph's data, edges aren't followed.
void upsample(const Context& context, const ScorePlanes& scores, const Photograph& photograph,
              const ReadoutPlan& plan, const EdgeFilter& filter, Labels labels,
              const SoftMasks& masks);

}  // namespace maviseg
