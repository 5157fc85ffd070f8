// The features as the search sees them: averaged over timesteps, scaled to unit length and
// centred. Centring moves no distance, and keeps rounding errors in scale with the differences.
#pragma once

#include <vector>

#include "runtime/context.h"

namespace maviseg {

// The caller's steps x tokens x channels array. Strides are in elements.
struct FeatureView {
  const void* data;
  Dtype dtype;
  Index steps, tokens, channels;
  Index step_stride, token_stride, channel_stride;
};

// Stored as slices x count x width, so that one slice of every point fits the cache.
struct Points {
  Index count, slices, width;
  Buffer<float> values;
  Buffer<float> squared_norms;

  Points(Index count, Index slices, Index width)
      : count(count),
        slices(slices),
        width(width),
        values(count * slices * width),
        squared_norms(count) {}

  Index depth() const { return slices * width; }
  float* row(Index slice, Index point) const { return values.at((slice * count + point) * width); }
  // Bounds the relative rounding error of a float sum over one point, taken slice by slice.
  float sum_error() const { return (width + slices + 8) * 0x1p-24f; }
};

struct Tokens {
  Points points;
  Buffer<float> centre;
  // False for rows that are all zero or not finite. They have cosine 0 to everything.
  Buffer<bool> nonzero;
  bool all_finite;
};

Tokens read_tokens(const Context& context, const FeatureView& features);

// Whether `a` has the larger cosine with `token`, in double and by more than its rounding.
bool clearly_nearer(const Tokens& tokens, Index token, Index a, Index b);

// Up to `count` distinct nonzero tokens in a fixed pseudo-random order.
std::vector<int32_t> sample_tokens(const Tokens& tokens, Index count);

Points gather_points(const Context& context, const Points& points, const int32_t* chosen,
                     Index count);

// out (points x columns) = points * matrix, which is depth x columns and row-major. `columns` is
// a multiple of kMaxPanel.
Buffer<float> project(const Context& context, const Points& points, const float* matrix,
                      Index columns);

// out (tokens x count) = the unit rows' dot products with count x channels prototypes.
void match_prototypes(const Context& context, const Tokens& tokens, const float* prototypes,
                      Index count, Index channels, float* out);

}  // namespace maviseg
