// Chooses, from a sample, whether to bound distances in a short embedding or on the whole rows.
#pragma once

#include "knn/basis.h"

namespace maviseg {

constexpr Index kChooseBasis = -1;

struct Plan {
  Basis basis;        // size 0 for whole rows
  Index first_batch;  // candidates per token that are measured before any is ruled out
  Index list_length;  // candidates per token kept from the sweep; tokens that need more rescan
};

// `basis_size` is kChooseBasis, or 0 or a multiple of kMaxPanel to force the choice in tests.
Plan make_plan(const Context& context, const Tokens& tokens, Index neighbors, Index basis_size);

}  // namespace maviseg
