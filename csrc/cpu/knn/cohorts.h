// Sorts the searched tokens into cohorts of four that lie close together. The choice affects only
// how many partners the members share.
#pragma once

#include "knn/pairs.h"
#include "knn/shortlists.h"
#include "knn/tokens.h"

namespace maviseg {

class Cohorts {
 public:
  // Each token that is still alone takes its three most promising candidates that are too.
  Cohorts(const Tokens& tokens, const Shortlists& shortlists);
  // The same within each block of a sketch, whose order has already brought like tokens together.
  Cohorts(const Context& context, const Sketch& sketch);

  Index count() const { return members_.size() / kCohort; }
  // The last cohort may have fewer members than kCohort. Its last is then repeated.
  Index size(Index cohort) const { return std::min(kCohort, placed_ - cohort * kCohort); }
  const int32_t* members(Index cohort) const { return members_.data() + cohort * kCohort; }
  int32_t of(Index token) const { return cohort_of_[token]; }
  // All the members, in order.
  Selection among(const Rows& rows) const { return {rows, members_.data(), placed_}; }

  // Takes each cohort's partners.
  Pairs pairs_with(const Context& context, const std::vector<std::vector<int32_t>>& lists) const;

 private:
  void place(int32_t token);
  void fill_the_last();

  std::vector<int32_t> members_, cohort_of_;
  Index placed_ = 0;
};

}  // namespace maviseg
