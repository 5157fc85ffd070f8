// Chooses, from a sample, whether to bound distances in a short embedding or on the whole rows.
#pragma once

#include "knn/basis.h"
#include "knn/tokens.h"

namespace maviseg {

constexpr Index kChooseBasis = -1;

struct Request {
  Index neighbors;
  // Whether the distances may be those between the rounded rows. The neighbours are the same.
  bool rounded;
  // Tests force the plan with 0, for whole rows, or a multiple of kMaxPanel.
  Index basis_size = kChooseBasis;
};

struct Plan {
  Basis basis;        // size 0 for whole rows
  Index first_batch;  // candidates per token that are measured before any is ruled out
  Index list_length;  // candidates per token kept from the sweep; tokens that need more rescan
};

Plan make_plan(const Context& context, const Tokens& tokens, const Request& request);

}  // namespace maviseg
