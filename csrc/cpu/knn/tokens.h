// The features as the search sees them: averaged over timesteps, scaled to unit length and
// centred. Centring moves no distance, and keeps rounding errors in scale with the differences.
#pragma once

#include "knn/prototypes.h"

namespace maviseg {

// The caller's steps x tokens x channels array. Strides are in elements.
struct FeatureView {
  const void* data;
  Dtype dtype;
  Index steps, tokens, channels;
  Index step_stride, token_stride, channel_stride;
};

struct SparseEntry {
  int32_t channel;
  float value;
};
using SparseRow = std::vector<SparseEntry>;

struct Tokens {
  Rows rows;
  Buffer<float> centre;
  // False for rows that are all zero or not finite. They have cosine 0 to everything.
  Buffer<bool> nonzero;
  // The nonzero ones, less any that `set_aside_duplicates` has taken out.
  Buffer<bool> searched;
  // Their unit rows' nonzero entries. Empty unless those are few.
  std::vector<SparseRow> sparse_rows;
};

// Also writes tokens x prototypes `similarities`. With `check_finite`, throws std::invalid_argument
// for a NaN or an infinity.
Tokens read_tokens(const Context& context, const FeatureView& features, bool check_finite,
                   const Prototypes& prototypes = {}, float* similarities = nullptr);

// Up to `count` distinct searched tokens in a fixed pseudo-random order.
std::vector<int32_t> sample_tokens(const Tokens& tokens, Index count);

}  // namespace maviseg
