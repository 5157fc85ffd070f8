// From scores on the token grid to a label for each pixel. docs/readout.md describes the filter.
#pragma once

#include "runtime/context.h"

namespace maviseg {

// Contiguous classes x rows x columns, all finite.
struct ScorePlanes {
  const float* data;
  Index classes, rows, columns;
};

struct Photograph {
  const uint8_t* data;
  Index height, width, row_stride, pixel_stride, colour_stride;
};

// See EdgeFilter in maviseg/backends/edge_filter.py. There are no more cells than pixels.
struct EdgeFilter {
  Index cell_rows, cell_columns, steps, distances;
  float pull, cell_contrast, pixel_contrast;
};

void upsample_labels(const Context& context, const ScorePlanes& scores, Index height, Index width,
                     int32_t* labels);

// Only the classes that `wins` marks take part.
void upsample_labels(const Context& context, const ScorePlanes& scores, const bool* wins,
                     const Photograph& photograph, const EdgeFilter& filter, int32_t* labels);

}  // namespace maviseg
