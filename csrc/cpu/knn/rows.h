// Rows of floats, kept as int16 with one step each. Products of the integers are exact and twice as
// fast as float's, and they read half the bytes. A second int16 holds what the rounding left, for
// the few distances that need it.
#pragma once

#include <cmath>
#include <cstring>

#include "runtime/context.h"

namespace maviseg {

// The integers are stored as slices x count x width, so that one slice of every row fits the cache.
struct Rows {
  static constexpr Index kWidestSlice = 256;

  Index count = 0, slices = 0, width = 0;
  // Bounds what float does to |a|^2 + |b|^2 - 2 a.b of rounded rows, as a share of |a|^2 + |b|^2.
  float slack = 0;
  Buffer<int16_t> integers, remainders;
  Buffer<Rounding> roundings;

  Rows() = default;
  Rows(Index count, Index length)
      : count(count),
        slices(divide_up(length, kWidestSlice)),
        width(round_up(divide_up(length, slices), 2 * kMaxLanes)),
        slack((slices + 32) * 0x1p-24f),
        integers(count * depth()),
        remainders(count * depth()),
        roundings(count) {}

  Index depth() const { return slices * width; }

  SlicedRow row(Index i) const {
    return {integers.at(i * width), remainders.at(i * depth()), slices, width, count * width};
  }

  SlicedRow slice(Index s, Index i) const {
    return {integers.at((s * count + i) * width), remainders.at(i * depth() + s * width), 1, width,
            0};
  }

  void prefetch(Index s, Index i) const {
    const SlicedRow row = slice(s, i);
    for (Index k = 0; k < width; k += 2 * kMaxLanes) {
      __builtin_prefetch(row.integers + k), __builtin_prefetch(row.remainders + k);
    }
  }

  bool equal(Index a, Index b) const {
    bool same = roundings[a].step == roundings[b].step;
    for (Index s = 0, bytes = width * sizeof(int16_t); same && s < slices; ++s) {
      same = !std::memcmp(slice(s, a).integers, slice(s, b).integers, bytes) &&
             !std::memcmp(slice(s, a).remainders, slice(s, b).remainders, bytes);
    }
    return same;
  }

  // Bounds the relative rounding error of a float sum over one row, taken slice by slice.
  float sum_error() const { return (width + slices + 8) * 0x1p-24f; }

  // By what such a sum can do to a distance.
  float widened(float distance) const { return distance * (1 + sum_error()) + 1e-15f; }

  // A certain lower bound on the distance between two rows, from their integers' dot product.
  // The kernel `lower_bounds` does the same for a tile.
  float lower_bound(const Rounding& a, const Rounding& b, float dot) const {
    const float squared =
        (a.squared_norm + b.squared_norm) * (1 - slack) - 2 * a.step * b.step * dot;
    return std::max(std::sqrt(std::max(squared, 0.0f)) - (a.error + b.error), 0.0f);
  }

  // The squared distance between the rounded rows that gave a `bound` above 0.
  float squared_estimate(const Rounding& a, const Rounding& b, float bound) const {
    const float shrunk = bound + (a.error + b.error);
    return shrunk * shrunk + slack * (a.squared_norm + b.squared_norm);
  }

  float upper_bound(const Rounding& a, const Rounding& b, float bound) const {
    const float cancelled = slack * (a.squared_norm + b.squared_norm);
    return std::sqrt(squared_estimate(a, b, bound) + cancelled) + (a.error + b.error);
  }
};

// Some of the rows, in an order of their own. The rows and `chosen` must outlive it.
struct Selection {
  const Rows& rows;
  const int32_t* chosen;  // null for the first `count`
  Index count;

  explicit Selection(const Rows& rows) : Selection(rows, nullptr, rows.count) {}
  Selection(const Rows& rows, const int32_t* chosen, Index count)
      : rows(rows), chosen(chosen), count(count) {}

  int32_t operator[](Index place) const { return chosen ? chosen[place] : int32_t(place); }
  const Rounding& rounding(Index place) const { return rows.roundings[(*this)[place]]; }
  Selection first(Index most) const { return {rows, chosen, std::min(count, most)}; }

  // Writes slice s of the rows at [first, last) as floats, one after the other.
  void restore(const Kernels& kernels, Index s, Index first, Index last, float* out) const {
    constexpr Index kAhead = 4;
    for (Index place = first; place < last; ++place, out += rows.width) {
      if (place + kAhead < last) rows.prefetch(s, (*this)[place + kAhead]);
      kernels.restore_row(rows.slice(s, (*this)[place]), rounding(place).step, out);
    }
  }
};

}  // namespace maviseg
