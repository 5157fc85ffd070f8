// Dot products between rounded rows, a tile at a time. Each slice's is exact.
#pragma once

#include "knn/rows.h"

namespace maviseg {

// Rows along each side of a tile: a multiple of every kernel's block and panel.
constexpr Index kTile = 192;

enum class Side { kRows, kColumns };
enum class Unit { kVector, kMatrix };

// For all pairs of these rows. With a single slice, storing the matrix unit's sums costs what it
// saves.
inline Unit unit_for(const Kernels& kernels, const Rows& rows) {
  return kernels.multiply_bytes && rows.slices > 1 ? Unit::kMatrix : Unit::kVector;
}

// One side of the products, laid out for the unit that both sides use. It may point into the
// selection's rows.
class DotOperand {
 public:
  DotOperand(const Context& context, Side side, const Selection& selection, Unit unit);

  // out = the integers' products between `rows` rows from `top`, and `width` of `columns` from
  // `left`, as far as there are any. The four are multiples of kMaxPanel, and the result is padded
  // to one. With `upper_only`, entries below the diagonal are left unspecified.
  void multiply(Index top, Index rows, const DotOperand& columns, Index left, Index width,
                bool upper_only, float* out, Index stride) const;

 private:
  void copy_slices(const Context& context, Side side, const Selection& selection);
  void copy_bytes(const Context& context, Side side, const Selection& selection);

  const int32_t* at(Index slice, Index row) const { return start_ + offset(slice, row); }
  Index offset(Index slice, Index row) const { return (slice * count_ + row) * pairs_; }

  const Kernels& kernels_;
  const Unit unit_;
  const Index slices_, pairs_;  // for the matrix unit, a whole row is one slice
  Index count_;
  Buffer<int32_t> copy_;  // two int16 to an element
  const int32_t* start_;
};

// The dot products of the rounded rows, as rows.count x `columns`. Those past onto.count are 0, and
// `columns` is a multiple of kMaxPanel.
Buffer<float> project(const Context& context, const Selection& rows, const Selection& onto,
                      Index columns);

// Bounds the error of each of those, as a share of the product of the two norms.
inline double projection_error(const Rows& rows) { return (rows.slices + 4) * 0x1p-24; }

}  // namespace maviseg
