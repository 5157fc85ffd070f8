// Sorts the nonzero tokens into cohorts of four that lie close together. The choice affects only
// how many partners the members share.
#pragma once

#include "knn/candidates.h"
#include "knn/tokens.h"

namespace maviseg {

class Cohorts {
 public:
  Cohorts(const Tokens& tokens, const Candidates& candidates);

  Index count() const { return members_.size() / kCohort; }
  // The last cohort may have fewer members than kCohort. Its last is then repeated.
  Index size(Index cohort) const { return std::min(kCohort, placed_ - cohort * kCohort); }
  const int32_t* members(Index cohort) const { return members_.data() + cohort * kCohort; }
  int32_t of(Index token) const { return cohort_of_[token]; }

 private:
  void place(int32_t token);

  std::vector<int32_t> members_, cohort_of_;
  Index placed_ = 0;
};

}  // namespace maviseg
