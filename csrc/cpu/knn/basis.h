// A few directions that hold most of the rows' variance, and the short embedding they give.
//
// With y the coordinates of a row in an orthonormal basis and r the norm of what is left,
// |a - b|^2 >= |y_a - y_b|^2 + (r_a - r_b)^2. That holds for any basis: a poor one costs time,
// never a neighbour.
#pragma once

#include "knn/rows.h"

namespace maviseg {

struct Basis {
  // The rounded rows are the directions. One is zero where the sample ran out of rank, and so is
  // the last, in whose place the embedding keeps r.
  Rows directions;
  float skew = 0;  // bounds the spectral norm of (Q^T Q - I) over the others

  Index size() const { return directions.count; }
};

// `size` is a multiple of kMaxPanel.
Basis fit_basis(const Context& context, const Selection& sample, Index size);

// Each row's error covers all that lies between it and an embedding that obeys the bound exactly.
Rows embed(const Context& context, const Selection& selection, const Basis& basis);

}  // namespace maviseg
