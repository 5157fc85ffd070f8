// Exact dot products between rows of int16, a tile at a time.
//
// Long rows go through one level of Strassen's algorithm, which saves an eighth of the
// multiplications. In integers it is exact, so both routes give the same bits.
#pragma once

#include "runtime/context.h"

namespace maviseg {

// Rows along each side of a tile: a multiple of every kernel's block and panel, and of kGroup.
constexpr Index kTile = 192;
// Rows that are stored together.
constexpr Index kGroup = 64;

enum class Side { kRows, kColumns };

// One side of the products, laid out for the kernel.
class DotOperand {
 public:
  DotOperand(const Kernels& kernels, Side side, Index count, Index length);

  // The largest magnitude that a row may hold.
  float limit() const { return split_ == 2 ? 16382 : 32766; }

  // Stores kGroup x length integers as the rows from `first`, a multiple of kGroup.
  void store_group(Index first, const int16_t* integers);

 private:
  friend class DotTile;

  int32_t* at(Index product, Index row) const {
    return data_.at((product * count_ + row) / split_ * stride_);
  }

  const Kernels& kernels_;
  const Side side_;
  const Index count_, length_, split_, pairs_, stride_;
  Buffer<int32_t> data_;  // two int16 to an element
};

class DotTile {
 public:
  // With `upper_only`, entries below the diagonal are left unspecified.
  void compute(const DotOperand& rows, Index row_block, const DotOperand& columns,
               Index column_block, bool upper_only);

  const int32_t* row(Index i) const { return dots_.at(i * kTile); }

 private:
  void combine_products(Index rows, Index columns);

  Buffer<int32_t> dots_{kTile * kTile, 0}, products_;
};

}  // namespace maviseg
