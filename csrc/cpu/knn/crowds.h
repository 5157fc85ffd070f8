// A crowd is many tokens that are all but equal, as on a blank background with a little noise.
// Their differences drown in the rounding of their rows. Centred on themselves and rounded again,
// they can be searched like any others.
#pragma once

#include "knn/nearest.h"

namespace maviseg {

using Crowds = std::vector<std::vector<int32_t>>;

// The crowds among these tokens that are large enough to repay a search of their own, each in
// order.
Crowds find_crowds(const Context& context, const Rows& rows, const std::vector<int32_t>& tokens,
                   Index slots);

Tokens centred_again(const Context& context, const Tokens& tokens,
                     const std::vector<int32_t>& crowd);

// Offers each member the `nearest.slots()` places that a search of the crowd found for it. They are
// measured again, so that their distances have the bits that any other way would give them.
void offer_crowd(const Context& context, const Rows& rows, const std::vector<int32_t>& crowd,
                 const int64_t* places, Nearest& nearest);

}  // namespace maviseg
