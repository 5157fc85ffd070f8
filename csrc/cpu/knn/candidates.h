// Each token's most promising partners, from one sweep over their bounds.
#pragma once

#include "knn/sketch.h"

namespace maviseg {

// Exactly the partners whose bound is below the cutoff. Their order depends on thread timing, and
// the cutoff does not.
struct CandidateList {
  const float* bounds;
  const int32_t* partners;
  Index count;
  float cutoff;
};

// Lists end up with about `length` entries, unless ties at the cutoff or a ceiling forbid.
class Candidates {
 public:
  // For each place among the rows, partners among the columns. If those are the same sketch, half
  // of the bounds serve; if not, a token may list itself. `ceilings` is empty, or has one a row.
  Candidates(const Context& context, const Sketch& rows, const Sketch& columns, Index length,
             std::vector<float> ceilings = {});

  const std::vector<float>& cutoffs() const { return cutoffs_; }

  CandidateList operator[](Index place) const {
    return {bounds_.at(place * capacity_), partners_.at(place * capacity_), counts_[place],
            cutoffs_[place]};
  }

 private:
  void cut_whole_rows(const Context& context, const Sketch& sketch);
  void keep_as_they_come(const Context& context, const Sketch& rows, const Sketch& columns);
  void offer(Index place, const float* bounds, Index first_partner, Index count);
  void cut(Index place, Index most);
  void keep_below(Index place, float cutoff);

  const Kernels& kernels_;
  const bool whole_;
  const Index lists_, length_, capacity_;
  std::vector<float> cutoffs_;
  Buffer<float> bounds_;
  Buffer<int32_t> partners_, counts_;
};

}  // namespace maviseg
