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
  // Whether the tokens are a crowd of another search's, in which no more crowds are sought.
  bool in_a_crowd = false;
};

struct Plan {
  Basis basis;  // size 0 for whole rows
  // With a basis, candidates per token that are measured before any is ruled out.
  Index first_batch;
  // So many partners are nearly equally far that a sweep would spare too little.
  bool tied = false;
};

Plan make_plan(const Context& context, const Tokens& tokens, const Request& request);

}  // namespace maviseg
