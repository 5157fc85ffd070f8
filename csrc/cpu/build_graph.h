// From neighbour lists to the normalised transition matrix P = D^-1/2 W D^-1/2.
#pragma once

#include "runtime/context.h"

namespace maviseg {

// `columns` and `values` have room for 2 * tokens * neighbors entries; those past the last row
// are zeroed. Columns are sorted within a row. 1 <= bandwidth_rank <= neighbors.
void build_graph(const Context& context, const float* distances, const int64_t* indices,
                 Index tokens, Index neighbors, Index bandwidth_rank, int32_t* row_offsets,
                 int32_t* columns, float* values);

}  // namespace maviseg
