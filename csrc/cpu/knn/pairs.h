// Pairs of tokens whose exact distance is wanted.
//
// Fetching a partner's row costs as much as comparing it with four rows, and tokens that lie close
// together want nearly the same partners. So a *cohort* of four tokens shares one list of partners.
#pragma once

#include "knn/points.h"

namespace maviseg {

// The one place where a reported distance is computed. It depends on the two tokens alone, which
// is why the plan, the thread count and the order of work never change a bit of the result.
class Pairs {
 public:
  // `members` holds kCohort tokens for each cohort, and cohort c gets `counts[c]` partners.
  Pairs(const int32_t* members, const Index* counts, Index cohorts);

  void assign(Index cohort, const int32_t* partners);

  void measure(const Context& context, const Points& points);

  // An entry is one partner of one cohort. Those of a cohort are consecutive.
  Index first_entry(Index cohort) const { return starts_[cohort]; }
  Index count(Index cohort) const { return counts_[cohort]; }
  const int32_t* partners(Index cohort) const { return partners_.at(starts_[cohort]); }
  // The cosine distances from an entry's partner to each of the cohort's members.
  const float* distances(Index entry) const { return distances_.at(entry * kCohort); }

  Index size() const { return starts_.back() * kCohort; }

 private:
  const int32_t* members_;
  std::vector<Index> counts_, starts_;
  Buffer<int32_t> owners_, partners_;
  Buffer<float> distances_;
};

}  // namespace maviseg
