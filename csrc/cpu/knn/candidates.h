// Each token's most promising partners, from one sweep over half of the bounds.
#pragma once

#include "knn/sketch.h"

namespace maviseg {

// A token's list holds exactly the partners whose bound is below its cutoff. Where the cutoff
// falls depends on thread timing; the search's result does not.
class Candidates {
 public:
  // Lists end up with at least about `length` entries, unless ties at the cutoff forbid.
  Candidates(const Context& context, const Sketch& sketch, Index tokens, Index length);

  const float* bounds(Index token) const { return bounds_.at(token * capacity_); }
  const int32_t* partners(Index token) const { return partners_.at(token * capacity_); }
  Index count(Index token) const { return counts_[token]; }
  float cutoff(Index token) const { return cutoffs_[token]; }
  Index capacity() const { return capacity_; }

 private:
  void offer(Index token, const float* bounds, Index first_partner, Index count);

  const Kernels& kernels_;
  const Index tokens_, length_, crowded_, capacity_;
  Buffer<float> bounds_, cutoffs_;
  Buffer<int32_t> partners_, counts_;
};

}  // namespace maviseg
