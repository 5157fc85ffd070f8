#include "knn/dots.h"

#include <cstring>

namespace maviseg {
namespace {

// Pairs per pass over a tile: the columns' share, kTile * kRun * 4 bytes, stays in L2.
constexpr Index kRun = 256;

// A group splits into four quarters: its first or last rows, by their first or last channels.
enum Quarter { k11, k12, k21, k22 };
// first + sign * second.
struct Sum {
  Quarter first;
  int sign;
  Quarter second;
};
constexpr Index kProducts = 7, kHalfGroup = kGroup / 2, kHalfTile = kTile / 2;
constexpr Sum kRowSums[kProducts] = {{k11, 1, k22}, {k21, 1, k22},  {k11, 0, k11}, {k22, 0, k22},
                                     {k11, 1, k12}, {k21, -1, k11}, {k12, -1, k22}};
// Strassen's product number i multiplies kRowSums[i] by kColumnSums[i]. Textbooks write them for
// A B. We compute A B^T, so quarters 12 and 21 of the right-hand operand change places.
constexpr Sum kColumnSums[kProducts] = {{k11, 1, k22},  {k11, 0, k11}, {k21, -1, k22},
                                        {k12, -1, k11}, {k22, 0, k22}, {k11, 1, k21},
                                        {k12, 1, k22}};

// Shorter rows don't repay the extra additions, and a matrix unit would wait for the extra bytes.
bool uses_strassen(const Kernels& kernels, Index length) {
  return length >= 1024 && !kernels.split_bytes;
}

void add_rows(const int16_t* a, int sign, const int16_t* b, Index length, int16_t* out) {
  for (Index k = 0; k < length; ++k) out[k] = static_cast<int16_t>(a[k] + sign * b[k]);
}

}  // namespace

DotOperand::DotOperand(const Kernels& kernels, Side side, Index count, Index length)
    : kernels_(kernels),
      side_(side),
      count_(round_up(count, kGroup)),
      length_(length),
      split_(uses_strassen(kernels, length) ? 2 : 1),
      pairs_(round_up(length / split_ / 2, kernels.split_bytes ? kByteBlock : 8)),
      // An extra cache line keeps long rows out of each other's cache sets.
      stride_(side == Side::kRows && pairs_ > kRun ? pairs_ + 16 : pairs_),
      data_((split_ == 2 ? kProducts : 1) * count_ / split_ * stride_) {}

void DotOperand::store_group(Index first, const int16_t* integers) {
  const Index part = length_ / split_, panel = 2 * kernels_.lanes;
  // Eight rows at a time, which is what the transposition takes.
  Buffer<int16_t> sums(8 * 2 * pairs_, 0);
  for (Index i = 0; i < kGroup / split_; i += 8) {
    for (Index product = 0; product < (split_ == 2 ? kProducts : 1); ++product) {
      const Sum sum = split_ == 1            ? Sum{k11, 0, k11}
                      : side_ == Side::kRows ? kRowSums[product]
                                             : kColumnSums[product];
      for (Index r = 0; r < 8; ++r) {
        const auto quarter = [&](Quarter q) {
          return integers + (q / 2 * kHalfGroup + i + r) * length_ + q % 2 * part;
        };
        int16_t* row = sums.at(r * 2 * pairs_);
        add_rows(quarter(sum.first), sum.sign, quarter(sum.second), part, row);
        if (kernels_.split_bytes) {
          // The last row's split left bytes in the padding.
          std::fill(row + part, row + 2 * pairs_, 0);
          kernels_.split_bytes(row, pairs_);
        }
        if (side_ == Side::kRows)
          std::memcpy(at(product, first) + (i + r) * stride_, row, 4 * pairs_);
      }
      if (side_ == Side::kColumns) {
        int32_t* to = at(product, first) + i / panel * panel * pairs_ + i % panel;
        kernels_.transpose(sums.data(), 8, pairs_, pairs_, to, panel);
      }
    }
  }
}

void DotTile::compute(const DotOperand& rows, Index row_block, const DotOperand& columns,
                      Index column_block, bool upper_only) {
  const Kernels& kernels = rows.kernels_;
  const Index split = rows.split_, pairs = rows.pairs_, panel = 2 * kernels.lanes;
  const Index height = std::min(kTile, rows.count_ - row_block * kTile) / split;
  const Index width = std::min(kTile, columns.count_ - column_block * kTile) / split;
  // The matrix unit's kernel makes its own runs, so that it can fetch each during the one before.
  const Index run = kernels.split_bytes ? pairs : kRun * split;
  const auto multiply = [&](Index product, int32_t* out, bool upper) {
    const int32_t* a = rows.at(product, row_block * kTile);
    const int32_t* b = columns.at(product, column_block * kTile);
    for (Index k = 0; k < pairs; k += run) {
      kernels.multiply_pairs({height, width, std::min(run, pairs - k), a + k, rows.stride_, 1,
                              b + k * panel, pairs * panel, panel, out, kTile / split, k > 0, upper,
                              split == 2 && k == 0 && product + 1 < kProducts
                                  ? columns.at(product + 1, column_block * kTile)
                                  : nullptr});
    }
  };
  if (split == 1) return multiply(0, dots_.data(), upper_only);

  if (!products_.data()) products_ = Buffer<int32_t>(kProducts * kHalfTile * kHalfTile, 0);
  for (Index product = 0; product < kProducts; ++product) {
    // Products 2 and 4 make a group's upper right quarter, which is needed whole.
    multiply(product, products_.at(product * kHalfTile * kHalfTile),
             upper_only && product != 2 && product != 4);
  }
  combine_products(height, width);
}

void DotTile::combine_products(Index rows, Index columns) {
  const auto spread = [](Index half) { return half / kHalfGroup * kGroup + half % kHalfGroup; };
  for (Index i = 0; i < rows; ++i) {
    for (Index j = 0; j < columns; j += kHalfGroup) {
      // Unsigned, because the products may wrap around although their sums fit.
      const uint32_t* __restrict from =
          reinterpret_cast<uint32_t*>(products_.at(i * kHalfTile + j));
      uint32_t* __restrict to =
          reinterpret_cast<uint32_t*>(dots_.at(spread(i) * kTile + spread(j)));
      for (Index k = 0; k < kHalfGroup; ++k) {
        const auto m = [&](Index product) { return from[product * kHalfTile * kHalfTile + k]; };
        to[k] = m(0) + m(3) - m(4) + m(6);
        to[k + kHalfGroup] = m(2) + m(4);
        to[k + kHalfGroup * kTile] = m(1) + m(3);
        to[k + kHalfGroup * kTile + kHalfGroup] = m(0) - m(1) + m(2) + m(5);
      }
    }
  }
}

}  // namespace maviseg
