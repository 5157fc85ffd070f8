// The refinement step of a filter-and-refine search. Two numbers describe a token's progress:
//
// - its search radius is the distance to the last of the neighbours found so far;
// - its threshold says how far its candidates have been worked through. A pair whose lower bound is
//   under either token's threshold has been measured, and offered to both.
//
// A token is settled once its threshold reaches its search radius, because then no unmeasured
// partner can enter its list.
#pragma once

#include "knn/candidates.h"
#include "knn/neighbor_lists.h"
#include "knn/plan.h"

namespace maviseg {

struct Progress {
  std::vector<float> thresholds;
  Index measured_pairs = 0;
  double measuring_seconds = 0;
};

// Two rounds: one measures the plan's first batch, which gives a near-final search radius, and the
// other measures the candidates that still lie within it. Between them, the tokens whose lists end
// before their radius are swept again for longer ones.
Progress measure_in_rounds(const Context& context, const Tokens& tokens, const Sketch& sketch,
                           const Candidates& candidates, const Plan& plan,
                           NeighborLists& neighbor_lists);

}  // namespace maviseg
