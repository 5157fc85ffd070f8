// A few directions that hold most of the points' variance, and the short embedding they give.
//
// With y the coordinates of a point in an orthonormal basis and r the norm of what is left,
// |a - b|^2 >= |y_a - y_b|^2 + (r_a - r_b)^2. That holds for any basis: a poor one costs time,
// never a neighbour.
#pragma once

#include "knn/points.h"

namespace maviseg {

struct Basis {
  // A multiple of kMaxPanel. The last column is zero, and the embedding keeps r in its place.
  Index size = 0;
  Buffer<float> directions;  // depth x size; a column is zero where the sample ran out of rank
  float skew = 0;            // bounds the spectral norm of (Q^T Q - I) over the other columns
};

struct Embedding {
  Index size = 0;
  Buffer<float> values;  // count x size
  // How far rounding may have moved each row from an embedding that obeys the bound exactly.
  Buffer<float> errors;
};

Basis fit_basis(const Context& context, const Points& sample, Index size);

Embedding embed(const Context& context, const Points& points, const Basis& basis);

}  // namespace maviseg
