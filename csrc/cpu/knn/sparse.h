// The search among rows that are mostly zeros, such as one-hot ones.
//
// Two that share no channel lie at distance exactly 1. No bound can tell so many ties apart, so
// only the pairs that share a channel are looked at, through a list of each channel's tokens.
#pragma once

#include "knn/tokens.h"

namespace maviseg {

// Writes what `knn` does and returns true, unless the rows aren't sparse enough to gain by it.
bool search_sparse_rows(const Context& context, const Tokens& tokens, Index neighbors,
                        float* distances, int64_t* indices);

}  // namespace maviseg
