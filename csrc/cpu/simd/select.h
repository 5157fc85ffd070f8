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
  const Floats thresholds = splat(threshold);
  Index kept = 0, j = 0;
  const auto compress = [&](Floats v, Index at) {
    const Ints own = ids ? load(ids + at) : lane_numbers() + static_cast<int32_t>(first_id + at);
    kept += compress_below(v, own, thresholds, out_values + kept, out_ids + kept);
  };
  // Few of a whole row are kept. Up to this many of a run are quicker to copy one by one, unless
  // the processor compresses in one instruction.
  constexpr Index kRun = 64, kFew = kLanes == kMaxLanes ? 0 : 32;
  for (; !ids && j + kRun <= count; j += kRun) {
    uint64_t mask = 0;
    MAVISEG_UNROLL
    for (Index i = 0; i < kRun; i += kLanes)
      mask |= mask_below(load(values + j + i), thresholds) << i;
    if (__builtin_popcountll(mask) > kFew) {
      for (Index at = j; at < j + kRun; at += kLanes) compress(load(values + at), at);
      continue;
    }
    for (; mask; mask &= mask - 1, ++kept) {
      const Index at = j + __builtin_ctzll(mask);
      out_values[kept] = values[at], out_ids[kept] = static_cast<int32_t>(first_id + at);
    }
  }
  for (; j + kLanes <= count; j += kLanes) compress(load(values + j), j);
  if (j < count) compress(load_tail(values, j, count), j);
  return kept;
}

float threshold_for(const float* values, Index count, Index least, Index most, float ceiling) {
  if (count <= most) return ceiling;
  // Non-negative floats order as their bits do.
  const auto bits = [](float value) { return load_as<int32_t>(&value); };
  Ints peak{}, trough = splat(bits(ceiling)), below{};
  const auto survey = [&](Ints v) {
    const auto counts = v < bits(ceiling);
    peak = larger(peak, v & counts), trough = smaller(trough, v);
    below = add_one_where(counts, below);
  };
  Index j = 0;
  for (; j + kLanes <= count; j += kLanes) survey((Ints)load(values + j));
  if (j < count) survey((Ints)load_tail(values, j, count));
  Index below_low = 0, below_high = sum_lanes<int32_t>(below);
  if (below_high <= most) return ceiling;

  int32_t low = -largest_lane<int32_t>(-trough), high = largest_lane<int32_t>(peak) + 1;
  for (int attempt = 0; low + 1 < high; ++attempt) {
    // Interpolation, with some halving, usually lands in a few tries. Halving the bits is sure to.
    const float wanted = (0.5f * (least + most) - below_low) / (below_high - below_low);
    const float share = attempt % 3 == 2 ? 0.5f : wanted;
    const float from = load_as<float>(&low), to = load_as<float>(&high);
    const int32_t guess = attempt > 15 ? low + (high - low) / 2 : bits(from + (to - from) * share);
    const int32_t tried = smaller(larger(guess, low + 1), high - 1);
    const Index found = count_below(values, count, load_as<float>(&tried));
    if (found > most) {
      high = tried, below_high = found;
    } else if (found < least) {
      low = tried, below_low = found;
    } else {
      return load_as<float>(&tried);
    }
  }
  return load_as<float>(&low);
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
    if (count <= keep) {
      _Pragma("GCC unroll 4") for (Index i = 0; i < count; ++i) out[ranks[i]] = keys[i];
      return;
    }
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
