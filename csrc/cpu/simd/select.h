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
  _Pragma("GCC unroll 4") for (; j + kLanes <= count; j += kLanes) {
    below = add_one_where(load(values + j) < threshold, below);
  }
  if (j < count) below = add_one_where(load_tail(values, j, count) < threshold, below);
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

// ranks[i] = how many of the values are below values[i]. Returns the sum of the ranks.
template <class T>
Index count_ranks(T* values, Index count, T largest, T* ranks) {
  constexpr Index kWidth = sizeof(Vector<T>) / sizeof(T), kVectors = kMaxLanes / kWidth;
  for (Index j = 0; j < kMaxLanes; ++j) values[count + j] = largest;
  for (Index first = 0; first < count; first += kMaxLanes) {
    Vector<T> own[kVectors], rank[kVectors] = {};
    MAVISEG_UNROLL
    for (Index v = 0; v < kVectors; ++v) own[v] = load(values + first + v * kWidth);
    _Pragma("GCC unroll 4") for (Index j = 0; j < count; ++j) {
      const Vector<T> other = splat(values[j]);
      MAVISEG_UNROLL
      for (Index v = 0; v < kVectors; ++v) rank[v] = add_one_where(own[v] > other, rank[v]);
    }
    MAVISEG_UNROLL
    for (Index v = 0; v < kVectors; ++v) store(ranks + first + v * kWidth, rank[v]);
  }
  Index sum = 0;
  for (Index i = 0; i < count; ++i) sum += ranks[i];
  return sum;
}

void sort_smallest(int64_t* keys, Index count, Index keep, int64_t* out) {
  const auto scatter = [&](const auto* ranks) {
    int64_t discarded;
    for (Index i = 0; i < count; ++i) *(ranks[i] < keep ? out + ranks[i] : &discarded) = keys[i];
  };
  // The upper halves decide alone unless two are equal, which leaves the sum of the ranks short.
  int32_t halves[kMostRanked + kMaxLanes], ranks[kMostRanked];
  for (Index i = 0; i < count; ++i) halves[i] = static_cast<int32_t>(keys[i] >> 32);
  if (2 * count_ranks<int32_t>(halves, count, INT32_MAX, ranks) == count * (count - 1)) {
    return scatter(ranks);
  }
  int64_t whole_ranks[kMostRanked];
  count_ranks<int64_t>(keys, count, INT64_MAX, whole_ranks);
  scatter(whole_ranks);
}

}  // namespace
}  // namespace maviseg
