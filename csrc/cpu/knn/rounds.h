// The refinement step of a filter-and-refine search. Two numbers describe a token's progress:
//
// - its search radius is the distance to the last of the neighbours found so far;
// - its threshold says how far its candidates have been worked through. A pair whose lower bound is
//   under either token's threshold has been measured, and offered to both.
//
// A token is settled once its threshold reaches its search radius, because then no unmeasured
// partner can enter its list.
#pragma once

#include "knn/neighbor_lists.h"
#include "knn/shortlists.h"
#include "knn/tokens.h"

namespace maviseg {

struct Progress {
  std::vector<float> thresholds;
  Index measured_pairs = 0;
  double sweeping_seconds = 0, measuring_seconds = 0;
};

// For a short embedding. The first round measures about `first_batch` of each token's lowest
// bounds, which gives a near-final search radius. The second measures all that still lie within it.
// Each begins with a sweep, since that costs less than keeping all that the second might want.
Progress measure_in_rounds(const Context& context, const Tokens& tokens, const Rows& embedding,
                           Index first_batch, NeighborLists& neighbor_lists);

// For whole rows, whose bounds already tell each token's radius. One round measures the shortlists,
// which have been offered all partners under these cutoffs.
Progress measure_shortlists(const Context& context, const Tokens& tokens,
                            const Shortlists& shortlists, std::vector<float> cutoffs,
                            NeighborLists& neighbor_lists);

}  // namespace maviseg
