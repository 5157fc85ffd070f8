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
void add_pair_distances(const float* slice, Index width, const int32_t* owners,
                        const int32_t* partners, Index groups, float* sums) {
  constexpr Index kVectors = kLanes < kMaxLanes ? 2 : 1;
  for (Index g = 0; g < groups; ++g, partners += kPairGroup, sums += kPairGroup) {
    const float* owner = slice + owners[g] * width;
    const float* partner[kPairGroup];
    MAVISEG_UNROLL
    for (Index i = 0; i < kPairGroup; ++i) partner[i] = slice + partners[i] * width;
    // Partners are scattered, so the next group is fetched during this one.
    const int32_t* upcoming = g + 1 < groups ? partners + kPairGroup : partners;
    const float* next[kPairGroup];
    MAVISEG_UNROLL
    for (Index i = 0; i < kPairGroup; ++i) next[i] = slice + upcoming[i] * width;
    Floats sum[kVectors][kPairGroup] = {};
    for (Index k = 0; k < width; k += kVectors * kLanes) {
      MAVISEG_UNROLL
      for (Index i = 0; i < kPairGroup; ++i) __builtin_prefetch(next[i] + k);
      MAVISEG_UNROLL
      for (Index v = 0; v < kVectors; ++v) {
        const Floats own = load(owner + k + v * kLanes);
        MAVISEG_UNROLL
        for (Index i = 0; i < kPairGroup; ++i) {
          const Floats difference = own - load(partner[i] + k + v * kLanes);
          sum[v][i] = multiply_add(difference, difference, sum[v][i]);
        }
      }
    }
    if constexpr (kVectors == 2) {
      MAVISEG_UNROLL
      for (Index i = 0; i < kPairGroup; ++i) sum[0][i] += sum[kVectors - 1][i];
    }
    store(sums, load_as<FourFloats>(sums) + sum_each(sum[0][0], sum[0][1], sum[0][2], sum[0][3]));
  }
}

}  // namespace
}  // namespace maviseg
