// Lower bounds on distances, and the exact distances of chosen pairs.
#pragma once

#include "vector.h"

namespace maviseg {
namespace {

void lower_bounds(const int32_t* dots, BoundTerms row, BoundTerms columns, Index count,
                  float* out) {
  const Floats scale = splat(-*row.scale), norm = splat(*row.squared_norm);
  const Floats error = splat(*row.error), zero{};
  for (Index j = 0; j < count; j += kLanes) {
    const Floats squared = multiply_add(scale * load(columns.scale + j),
                                        __builtin_convertvector(load(dots + j), Floats),
                                        norm + load(columns.squared_norm + j));
    const Floats bound = square_root(larger(squared, zero)) - (error + load(columns.error + j));
    store(out + j, larger(bound, zero));
  }
}

// Squared differences rather than 1 - dot: there is no cancellation between close rows,
// duplicates give exactly 0, and swapping the two rows changes no bit.
void add_pair_distances(const PairSlice& pairs) {
  const auto [slice, width, owners, partners, count, sums] = pairs;
  // As many partners as leave the sums in registers.
  constexpr Index kAtOnce = kLanes == kMaxLanes ? kCohort : kCohort / 2;
  for (Index e = 0; e < count; e += kAtOnce) {
    const float *owner[kCohort], *partner[kAtOnce], *next[kAtOnce];
    MAVISEG_UNROLL
    for (Index i = 0; i < kCohort; ++i) owner[i] = slice + owners[e - e % kCohort + i] * width;
    // Partners are scattered, so the next ones are fetched during these.
    const Index upcoming = smaller(e + kAtOnce, count - kAtOnce);
    MAVISEG_UNROLL
    for (Index j = 0; j < kAtOnce; ++j) {
      partner[j] = slice + partners[e + j] * width;
      next[j] = slice + partners[upcoming + j] * width;
    }
    Floats sum[kAtOnce][kCohort] = {};
    for (Index line = 0; line < width; line += kMaxLanes) {
      MAVISEG_UNROLL
      for (Index j = 0; j < kAtOnce; ++j) __builtin_prefetch(next[j] + line);
      MAVISEG_UNROLL
      for (Index k = line; k < line + kMaxLanes; k += kLanes) {
        MAVISEG_UNROLL
        for (Index j = 0; j < kAtOnce; ++j) {
          const Floats other = load(partner[j] + k);
          MAVISEG_UNROLL
          for (Index i = 0; i < kCohort; ++i) {
            const Floats difference = load(owner[i] + k) - other;
            sum[j][i] = multiply_add(difference, difference, sum[j][i]);
          }
        }
      }
    }
    MAVISEG_UNROLL
    for (Index j = 0; j < kAtOnce; ++j) {
      float* to = sums + (e + j) * kCohort;
      store(to, load_as<FourFloats>(to) + sum_each(sum[j][0], sum[j][1], sum[j][2], sum[j][3]));
    }
  }
}

}  // namespace
}  // namespace maviseg
