// The tokens' similarities to a bank's prototypes.
#pragma once

#include "knn/tokens.h"

namespace maviseg {

// out (tokens x count) = the unit rows' dot products with count x channels prototypes, in float.
void match_prototypes(const Context& context, const Tokens& tokens, const float* prototypes,
                      Index count, Index channels, float* out);

}  // namespace maviseg
