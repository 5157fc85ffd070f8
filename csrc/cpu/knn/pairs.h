// Pairs of tokens whose distance is wanted.
//
// Fetching a partner's row costs as much as comparing it with four rows, and tokens that lie close
// together want nearly the same partners. So a *cohort* of four tokens shares one list of partners.
#pragma once

#include "knn/rows.h"

namespace maviseg {

// A pair's value depends on its two tokens alone, and not on the order of work.
class Pairs {
 public:
  // Cohort c gets `counts[c]` partners.
  Pairs(const Index* counts, Index cohorts);

  void assign(Index cohort, const int32_t* members, const int32_t* partners);

  // Gives cosine distances. Members and partners are places in the selection.
  void measure_floats(const Context& context, const Selection& selection);
  // Gives lower bounds on the Euclidean distances, which only the rounding keeps from being exact.
  void measure_rounded(const Context& context, const Rows& rows);

  // An entry is one partner of one cohort. Those of a cohort are consecutive.
  Index first_entry(Index cohort) const { return starts_[cohort]; }
  Index count(Index cohort) const { return counts_[cohort]; }
  const int32_t* partners(Index cohort) const { return partners_.at(starts_[cohort]); }
  // What was measured between an entry's partner and each of the cohort's members.
  const float* values(Index entry) const { return values_.at(entry * kCohort); }

  Index size() const { return starts_.back() * kCohort; }

 private:
  template <class T, class Finish>
  void add_slice(const Context& context, void (*add)(const PairSlice<T>&), const T* slice,
                 const Rows& rows, Index s, Finish finish);

  std::vector<Index> counts_, starts_;
  Buffer<int32_t> owners_, partners_;
  Buffer<float> values_;
};

}  // namespace maviseg
