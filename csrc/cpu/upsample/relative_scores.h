// `relative_scores` of maviseg/backends/edge_filter.py, for one image's contiguous planes.
#pragma once

#include "runtime/context.h"

namespace maviseg {

// For float and double. Returns whether every token has a finite best score and no NaN.
template <class T>
bool relative_scores(const Context& context, const T* scores, Index classes, Index tokens,
                     bool only_winners, float* planes);

}  // namespace maviseg
