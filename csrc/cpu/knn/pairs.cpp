#include "knn/pairs.h"

namespace maviseg {

Pairs::Pairs(const int32_t* members, const Index* counts, Index cohorts)
    : members_(members), counts_(counts, counts + cohorts), starts_(cohorts + 1) {
  for (Index c = 0; c < cohorts; ++c) starts_[c + 1] = starts_[c] + round_up(counts[c], kCohort);
  owners_ = Buffer<int32_t>(starts_.back());
  partners_ = Buffer<int32_t>(starts_.back());
  distances_ = Buffer<float>(size());
}

// The kernel takes kCohort partners at a time, so the list is padded with its last.
void Pairs::assign(Index cohort, const int32_t* partners) {
  const Index first = starts_[cohort], count = counts_[cohort];
  for (Index i = 0; i < round_up(count, kCohort); ++i) {
    partners_[first + i] = partners[std::min(i, count - 1)];
    owners_[first + i] = members_[cohort * kCohort + i % kCohort];
  }
}

void Pairs::measure(const Context& context, const Points& points) {
  // Slice by slice, so that the partners are found in the cache and not in memory.
  for (Index s = 0; s < points.slices; ++s) {
    context.for_affine_ranges(starts_.back(), 128 * kCohort, [&](Index first, Index last) {
      float *sums = distances_.at(first * kCohort), *end = distances_.at(last * kCohort);
      if (s == 0) std::fill(sums, end, 0.0f);
      context.kernels.add_pair_distances({points.row(s, 0), points.width, owners_.at(first),
                                          partners_.at(first), last - first, sums});
      if (s + 1 < points.slices) return;
      for (; sums < end; ++sums) *sums = std::min(0.5f * *sums, 2.0f);
    });
  }
}

}  // namespace maviseg
