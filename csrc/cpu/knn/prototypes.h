// The tokens' similarities to a bank's prototypes.
#pragma once

#include "knn/tokens.h"

namespace maviseg {

// count x channels values, times `scale`.
struct Prototypes {
  const float* values;
  Index count, channels;
  float scale;
};

// out (tokens x count) = the unit rows' dot products with the prototypes, in float.
void match_prototypes(const Context& context, const Tokens& tokens, const Prototypes& prototypes,
                      float* out);

}  // namespace maviseg
