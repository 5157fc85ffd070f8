// Applies a polynomial of the transition matrix to a field, one fused step per degree.
#pragma once

#include <array>
#include <vector>

#include "runtime/context.h"

namespace maviseg {

// x[t + 1] = spread * P x[t] + restart * field + carry * x[t - 1], from x[0] = field and with no
// carry in the first step. Power iteration and Clenshaw's recurrence both take this form.
using Schedule = std::vector<std::array<float, 3>>;

// The least and the greatest, over tokens, of a token's largest value less its smallest.
std::array<float, 2> spread_range(const Context& context, const float* field, Index tokens,
                                  Index concepts);

// Throws std::invalid_argument if the matrix points outside itself or its `capacity` entries.
void diffuse(const Context& context, Csr matrix, Index tokens, Index capacity, const float* field,
             Index concepts, const Schedule& schedule, float* out);

}  // namespace maviseg
