// The refinement step of a filter-and-refine search. Two numbers describe a token's progress:
//
// - its search radius is the distance to the last of the neighbours found so far;
// - its threshold says how far its candidates have been worked through. A pair whose lower bound is
//   under either token's threshold has been measured, and offered to both.
//
// A token is settled once its threshold reaches its search radius, because then no unmeasured
// partner can enter its list.
#pragma once

#include "knn/cohorts.h"
#include "knn/nearest.h"
#include "knn/pairs.h"

namespace maviseg {

class Rounds {
 public:
  // Two rounds: one measures about `first_batch` candidates a token, which gives a near-final
  // search radius, and the other measures the candidates that still lie within it.
  Rounds(const Context& context, const Tokens& tokens, const Candidates& candidates,
         Index first_batch, Nearest& nearest);

  const float* thresholds() const { return thresholds_.data(); }

  Index measured_pairs = 0;
  double measuring_seconds = 0;

 private:
  // `earlier` is null in the first round.
  Pairs run(Index batch, const Pairs* earlier);
  Pairs newly_covered(const Buffer<float>& raised, const Pairs* earlier) const;
  void offer_to_both(const Pairs& pairs) const;

  const Context& context_;
  const Tokens& tokens_;
  const Candidates& candidates_;
  Nearest& nearest_;
  const Cohorts cohorts_;
  const Index count_;
  Buffer<float> thresholds_;
};

}  // namespace maviseg
