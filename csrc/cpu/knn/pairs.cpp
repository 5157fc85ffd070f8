#include "knn/pairs.h"

namespace maviseg {

Pairs::Pairs(const Index* counts, Index cohorts)
    : counts_(counts, counts + cohorts), starts_(cohorts + 1) {
  for (Index c = 0; c < cohorts; ++c) starts_[c + 1] = starts_[c] + round_up(counts[c], kCohort);
  owners_ = Buffer<int32_t>(starts_.back());
  partners_ = Buffer<int32_t>(starts_.back());
  values_ = Buffer<float>(size());
}

// The kernel takes kCohort partners at a time, so the list is padded with its last.
void Pairs::assign(Index cohort, const int32_t* members, const int32_t* partners) {
  const Index first = starts_[cohort], count = counts_[cohort];
  for (Index i = 0; i < round_up(count, kCohort); ++i) {
    partners_[first + i] = partners[std::min(i, count - 1)];
    owners_[first + i] = members[i % kCohort];
  }
}

// Work goes slice by slice, so that the partners are found in the cache and not in memory. After
// the last, finish(entry, sums) turns the sums of kCohort entries into their values.
template <class T, class Finish>
void Pairs::add_slice(const Context& context, void (*add)(const PairSlice<T>&), const T* slice,
                      const Rows& rows, Index s, Finish finish) {
  context.for_ranges(starts_.back(), 128 * kCohort, [&](Index first, Index last) {
    float* sums = values_.at(first * kCohort);
    if (s == 0) std::fill(sums, values_.at(last * kCohort), 0.0f);
    add({slice, rows.width, owners_.at(first), partners_.at(first), last - first, sums});
    if (s + 1 < rows.slices) return;
    for (Index entry = first; entry < last; entry += kCohort) {
      finish(entry, values_.at(entry * kCohort));
    }
  });
}

void Pairs::measure_floats(const Context& context, const Selection& selection) {
  const Rows& rows = selection.rows;
  const Buffer<float> slice(selection.count * rows.width);
  for (Index s = 0; s < rows.slices; ++s) {
    context.for_ranges(selection.count, 256, [&](Index first, Index last) {
      selection.restore(context.kernels, s, first, last, slice.at(first * rows.width));
    });
    add_slice(context, context.kernels.add_pair_distances, slice.data(), rows, s,
              [](Index, float* sums) {
                for (Index i = 0; i < kCohort * kCohort; ++i) {
                  sums[i] = std::min(0.5f * sums[i], 2.0f);
                }
              });
  }
}

void Pairs::measure_rounded(const Context& context, const Rows& rows) {
  for (Index s = 0; s < rows.slices; ++s) {
    add_slice(context, context.kernels.add_pair_dots, rows.slice(s, 0).integers, rows, s,
              [&](Index entry, float* dots) {
                // Gathered by field, so that the compiler takes the four owners as one vector.
                float steps[kCohort], squared_norms[kCohort], errors[kCohort];
                for (Index i = 0; i < kCohort; ++i) {
                  const Rounding& owner = rows.roundings[owners_[entry + i]];
                  steps[i] = owner.step, squared_norms[i] = owner.squared_norm,
                  errors[i] = owner.error;
                }
                for (Index j = 0; j < kCohort; ++j, dots += kCohort) {
                  const Rounding partner = rows.roundings[partners_[entry + j]];
                  float bounds[kCohort];
                  _Pragma("GCC unroll 1") for (Index i = 0; i < kCohort; ++i) {
                    bounds[i] =
                        rows.lower_bound({steps[i], squared_norms[i], errors[i]}, partner, dots[i]);
                  }
                  std::copy_n(bounds, kCohort, dots);
                }
              });
  }
}

}  // namespace maviseg
