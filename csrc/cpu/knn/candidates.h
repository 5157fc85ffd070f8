// Each token's most promising partners, from one sweep over the bounds between whole rows.
#pragma once

#include "knn/shortlists.h"

namespace maviseg {

// Offers each token's shortlist all of its partners whose bound is below a cutoff, and returns the
// cutoffs. Unless ties forbid, a cutoff leaves more partners than the list has slots, or is past
// the token's search radius. It doesn't depend on the threads.
std::vector<float> offer_candidates(const Context& context, const Sketch& sketch,
                                    Shortlists& shortlists);

}  // namespace maviseg
