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

// Writes first + i for each bit i of a vector's mask, and may write a whole vector.
inline Index compress_places(uint64_t mask, Index first, int32_t* places) {
  const Ints bits = (splat(static_cast<int32_t>(mask)) >> lane_numbers()) & 1;
  float unused[kLanes];
  return compress_below(bits ? Floats{} : splat(1.0f), lane_numbers() + static_cast<int32_t>(first),
                        splat(1.0f), unused, places);
}

// It keeps its sign, so that kNoReach admits nothing.
template <class T>
inline T squared_reach(T reach) {
  return reach * larger(reach, -reach) * kOverRounding;
}

void keep_close(const StripProducts& products, int32_t* lists, Index room, Index* counts,
                float* gaps) {
  const auto [terms, reaches, reached, errors, top, cohorts, left, right, dots, stride] = products;
  const float own_error = errors[top / kStrip];
  for (Index start = left; start < right; start += kStrip) {
    float limits[kStrip], earlier_limits[kStrip];
    for (Index i = 0; i < kStrip; i += kLanes) {
      store(limits + i, squared_reach(load(reaches + top + i) + errors[start / kStrip]));
      store(earlier_limits + i, squared_reach(load(reached + top + i) + errors[start / kStrip]));
    }
    Floats gap = splat(__builtin_inff());
    for (Index j = start; j < start + kStrip; j += kLanes) {
      const Floats scale = -load(terms.scale + j), norm = load(terms.squared_norm + j);
      const Floats limit = squared_reach(load(reaches + j) + own_error);
      const Floats earlier_limit = squared_reach(load(reached + j) + own_error);
      for (Index c = 0, row = 0; c < cohorts && top + row < j + kLanes; ++c, row += kCohort) {
        Floats squared[kCohort];
        MAVISEG_UNROLL
        for (Index i = 0; i < kCohort; ++i) {
          squared[i] = multiply_add(scale * terms.scale[top + row + i],
                                    load(dots + (row + i) * stride + (j - left)),
                                    norm + terms.squared_norm[top + row + i]);
        }
        const Floats nearest =
            smaller(smaller(squared[0], squared[1]), smaller(squared[2], squared[3]));
        gap = smaller(gap, nearest);
        const auto within = [&](const float* of_rows, Floats of_columns) {
          uint64_t mask = mask_below(nearest, of_columns);
          MAVISEG_UNROLL
          for (Index i = 0; i < kCohort; ++i)
            mask |= mask_below(squared[i], splat(of_rows[row + i]));
          return mask;
        };
        // Close pairs come in clumps, so most vectors have none.
        if (uint64_t mask = within(limits, limit)) {
          mask &= ~within(earlier_limits, earlier_limit);
          mask &= ~uint64_t{0} << larger<Index>(top + row - j, 0);
          counts[c] += compress_places(mask, j, lists + c * room + counts[c]);
        }
      }
    }
    gaps[(start - left) / kStrip] = -largest_lane<float>(-gap);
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
