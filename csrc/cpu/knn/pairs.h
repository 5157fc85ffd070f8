// Pairs of tokens whose exact distance is wanted, grouped by owner.
#pragma once

#include "knn/points.h"
#include "runtime/keys.h"

namespace maviseg {

// The one place where a reported distance is computed. It depends on the two tokens alone, which
// is why the plan, the thread count and the order of work never change a bit of the result.
class Pairs {
 public:
  // Room for `counts[i]` partners of the i-th owner.
  Pairs(const Index* counts, Index owners) : starts_(owners + 1) {
    starts_[0] = 0;
    for (Index i = 0; i < owners; ++i)
      starts_[i + 1] = starts_[i] + round_up(counts[i], kPairGroup);
    size_ = starts_[owners];
    owners_ = Buffer<int32_t>(size_ / kPairGroup);
    partners_ = Buffer<int32_t>(size_);
    sums_ = Buffer<float>(size_);
  }

  // A last group that isn't full is padded with the owner itself.
  void assign(Index i, int32_t owner, const int32_t* partners, Index count) {
    std::copy_n(partners, count, partners_.at(starts_[i]));
    std::fill(partners_.at(starts_[i] + count), partners_.at(starts_[i + 1]), owner);
    std::fill(owners_.at(starts_[i] / kPairGroup), owners_.at(starts_[i + 1] / kPairGroup), owner);
  }

  void measure(const Context& context, const Points& points) {
    const Index groups = size_ / kPairGroup;
    // Slice by slice, so that the partners are found in the cache and not in memory.
    for (Index s = 0; s < points.slices; ++s) {
      context.for_affine_ranges(groups, 256, [&](Index first, Index last) {
        if (s == 0) std::fill(sums_.at(first * kPairGroup), sums_.at(last * kPairGroup), 0.0f);
        context.kernels.add_pair_distances(points.row(s, 0), points.width, owners_.at(first),
                                           partners_.at(first * kPairGroup), last - first,
                                           sums_.at(first * kPairGroup));
      });
    }
  }

  // Calls visit(partner, cosine distance) for the i-th owner.
  template <class Visit>
  void visit(Index i, Visit visit) const {
    const Index first = starts_[i];
    Index last = starts_[i + 1];
    while (last > first && partners_[last - 1] == owners_[first / kPairGroup]) --last;
    for (Index e = first; e < last; ++e) visit(partners_[e], std::min(0.5f * sums_[e], 2.0f));
  }

  Index size() const { return size_; }

 private:
  Buffer<Index> starts_;
  Index size_;
  Buffer<int32_t> owners_, partners_;
  Buffer<float> sums_;
};

}  // namespace maviseg
