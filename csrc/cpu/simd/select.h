// Selection by counting and compressing. Comparison sorts would mispredict at every step.
#pragma once

#include "vector.h"

namespace maviseg {
namespace {

// The vector at `first`, with lanes at or past `count` replaced by infinity.
inline Floats load_tail(const float* values, Index first, Index count) {
  return lane_numbers() < static_cast<int32_t>(count - first) ? load(values + first)
                                                              : splat(__builtin_inff());
}

inline Index count_below(const float* values, Index count, float threshold) {
  Ints below{};
  Index j = 0;
  _Pragma("GCC unroll 4") for (; j + kLanes <= count; j += kLanes) below -=
      load(values + j) < threshold;
  if (j < count) below -= load_tail(values, j, count) < threshold;
  return sum_lanes<int32_t>(below);
}

void transpose(const void* in, Index rows, Index columns, Index in_stride, void* out,
               Index out_stride) {
  for (Index i = 0; i < rows; i += 8) {
    for (Index j = 0; j < columns; j += 8) {
      transpose_block(static_cast<const float*>(in) + i * in_stride + j, in_stride,
                      static_cast<float*>(out) + j * out_stride + i, out_stride);
    }
  }
}

Index keep_below(const float* values, const int32_t* ids, int32_t first_id, Index count,
                 float threshold, float* out_values, int32_t* out_ids) {
  // Late in a sweep most runs hold nothing, and skipping them leaves the list out of the cache.
  if (ids == nullptr && count_below(values, count, threshold) == 0) return 0;
  const Floats thresholds = splat(threshold);
  const auto ids_at = [&](Index j) {
    return ids ? load(ids + j) : lane_numbers() + static_cast<int32_t>(first_id + j);
  };
  Index kept = 0, j = 0;
  for (; j + kLanes <= count; j += kLanes) {
    kept +=
        compress_below(load(values + j), ids_at(j), thresholds, out_values + kept, out_ids + kept);
  }
  if (j < count) {
    kept += compress_below(load_tail(values, j, count), ids_at(j), thresholds, out_values + kept,
                           out_ids + kept);
  }
  return kept;
}

float threshold_for(const float* values, Index count, Index least, Index most, float ceiling) {
  if (count <= most) return ceiling;
  Floats peak = splat(values[0]), trough = peak;
  for (Index j = 0; j + kLanes <= count; j += kLanes) {
    peak = larger(peak, load(values + j));
    trough = smaller(trough, load(values + j));
  }
  float low = -largest_lane<float>(-trough), high = largest_lane<float>(peak);
  for (Index j = count - count % kLanes; j < count; ++j) {
    low = smaller(low, values[j]);
    high = larger(high, values[j]);
  }
  Index below_low = 0, below_high = count;
  for (int attempt = 0; attempt < 24; ++attempt) {
    // Interpolation usually lands in a few tries; every third is a plain halving for safety.
    const float wanted = (0.5f * (least + most) - below_low) / (below_high - below_low);
    const float threshold = low + (high - low) * (attempt % 3 == 2 ? 0.5f : wanted);
    const Index below = count_below(values, count, threshold);
    if (below > most) {
      high = threshold, below_high = below;
    } else if (below < least) {
      if (threshold == low) break;
      low = threshold, below_low = below;
    } else {
      return smaller(threshold, ceiling);
    }
  }
  return low;
}

void sort_smallest(int64_t* keys, Index count, Index keep, int64_t* out) {
  constexpr Index kWidth = sizeof(Longs) / sizeof(int64_t), kVectors = kMaxLanes / kWidth;
  for (Index j = 0; j < kMaxLanes; ++j) keys[count + j] = INT64_MAX;
  int64_t discarded;
  for (Index first = 0; first < count; first += kMaxLanes) {
    Longs own[kVectors], rank[kVectors] = {};
    MAVISEG_UNROLL
    for (Index v = 0; v < kVectors; ++v) own[v] = load(keys + first + v * kWidth);
    for (Index j = 0; j < count; ++j) {
      const Longs other = splat(keys[j]);
      MAVISEG_UNROLL
      for (Index v = 0; v < kVectors; ++v) rank[v] -= own[v] > other;
    }
    int64_t ranks[kMaxLanes];
    MAVISEG_UNROLL
    for (Index v = 0; v < kVectors; ++v) store(ranks + v * kWidth, rank[v]);
    for (Index i = 0; i < smaller(kMaxLanes, count - first); ++i) {
      *(ranks[i] < keep ? out + ranks[i] : &discarded) = keys[first + i];
    }
  }
}

}  // namespace
}  // namespace maviseg
