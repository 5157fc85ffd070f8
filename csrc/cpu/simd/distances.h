// Lower bounds on distances, and the sums over chosen pairs that measure them.
#pragma once

#include "vector.h"

namespace maviseg {
namespace {

void lower_bounds(BoundTerms row, BoundTerms columns, Index count, float* dots) {
  const Floats scale = splat(-*row.scale), norm = splat(*row.squared_norm);
  const Floats error = splat(*row.error), zero{};
  for (Index j = 0; j < count; j += kLanes) {
    const Floats squared = multiply_add(scale * load(columns.scale + j), load(dots + j),
                                        norm + load(columns.squared_norm + j));
    const Floats bound = square_root(larger(squared, zero)) - (error + load(columns.error + j));
    store(dots + j, larger(bound, zero));
  }
}

// Squared differences rather than 1 - dot: there is no cancellation between close rows,
// duplicates give exactly 0, and swapping the two rows changes no bit.
inline Floats add_terms(Floats a, Floats b, Floats sum) { return multiply_add(a - b, a - b, sum); }

inline Ints add_terms(Ints a, Ints b, Ints sum) { return multiply_add(a, b, sum); }

template <class T, class Sums>
void add_pair_sums(const PairSlice<T>& pairs) {
  constexpr Index kWidth = sizeof(Sums) / sizeof(T), kLine = 64 / sizeof(T);
  const auto [slice, width, owners, partners, count, sums] = pairs;
  // As many partners as leave the sums in registers.
  constexpr Index kAtOnce = kLanes == kMaxLanes ? kCohort : kCohort / 2;
  for (Index e = 0; e < count; e += kAtOnce) {
    const T *owner[kCohort], *partner[kAtOnce], *next[kAtOnce];
    MAVISEG_UNROLL
    for (Index i = 0; i < kCohort; ++i) owner[i] = slice + owners[e - e % kCohort + i] * width;
    // Partners are scattered, so later ones are fetched during these.
    const Index upcoming = smaller(e + 2 * kCohort, count - kAtOnce);
    MAVISEG_UNROLL
    for (Index j = 0; j < kAtOnce; ++j) {
      partner[j] = slice + partners[e + j] * width;
      next[j] = slice + partners[upcoming + j] * width;
    }
    Sums sum[kAtOnce * kCohort] = {};
    for (Index line = 0; line < width; line += kLine) {
      MAVISEG_UNROLL
      for (Index j = 0; j < kAtOnce; ++j) __builtin_prefetch(next[j] + line);
      MAVISEG_UNROLL
      for (Index k = 0; k < kLine; k += kWidth) {
        Sums others[kAtOnce];
        MAVISEG_UNROLL
        for (Index j = 0; j < kAtOnce; ++j) others[j] = in_register<Sums>(partner[j] + line + k);
        MAVISEG_UNROLL
        for (Index i = 0; i < kCohort; ++i) {
          const Sums own = in_register<Sums>(owner[i] + line + k);
          MAVISEG_UNROLL
          for (Index j = 0; j < kAtOnce; ++j) {
            sum[j * kCohort + i] = add_terms(own, others[j], sum[j * kCohort + i]);
          }
        }
      }
    }
    MAVISEG_UNROLL
    for (Index i = 0; i < kAtOnce * kCohort; i += kLanes) {
      float* to = sums + e * kCohort + i;
      store(to, load(to) + __builtin_convertvector(sum_each(sum + i), Floats));
    }
  }
}

}  // namespace
}  // namespace maviseg
