// One register-tiled matrix product for float, double and int16 pairs.
#pragma once

#include "vector.h"

namespace maviseg {
namespace {

template <int kRows, class T, class Sum>
__attribute__((noinline)) void multiply_block(const Product<T, Sum>& p, const T* a, const T* b,
                                              Sum* c, const T* fetch_a, const T* fetch_b) {
  constexpr Index kWidth = sizeof(Vector<T>) / sizeof(T);
  // Knowing the strides of pairs spares the loop a tenth of its instructions.
  constexpr bool kPacked = __is_same(T, int32_t);
  const Index a_depth = kPacked ? 1 : p.a_depth, b_depth = kPacked ? 2 * kWidth : p.b_depth;
  const Index a_row = p.a_row, c_row = p.c_row;
  Vector<T> left[kRows] = {}, right[kRows] = {};
  const auto step = [&] {
    const Vector<T> b_left = load(b), b_right = load(b + kWidth);
    MAVISEG_UNROLL
    for (int i = 0; i < kRows; ++i) {
      const Vector<T> element = splat(load_as<T>(a + i * a_row));
      left[i] = multiply_add(element, b_left, left[i]);
      right[i] = multiply_add(element, b_right, right[i]);
    }
    a += a_depth, b += b_depth;
  };
  Index k = p.depth;
  // One line of each per 8 steps. A burst of prefetches would stall on the miss queue.
  for (; k >= 8; k -= 8, fetch_a += 64 / sizeof(T), fetch_b += 64 / sizeof(T)) {
    __builtin_prefetch(fetch_a, 0, 2);
    __builtin_prefetch(fetch_b, 0, 2);
    MAVISEG_UNROLL
    for (int i = 0; i < 8; ++i) step();
  }
  for (; k > 0; --k) step();
  // Adding c last keeps each sum's chain of roundings as short as one call's depth.
  const bool accumulate = p.accumulate;
  MAVISEG_UNROLL
  for (int i = 0; i < kRows; ++i, c += c_row) {
    const Vector<Sum> first = __builtin_convertvector(left[i], Vector<Sum>);
    const Vector<Sum> second = __builtin_convertvector(right[i], Vector<Sum>);
    store(c, accumulate ? first + load(c) : first);
    store(c + kWidth, accumulate ? second + load(c + kWidth) : second);
  }
}

// A strip of a stays in L1 while b streams past it from L2.
template <int kRows, class T, class Sum>
void multiply_strip(const Product<T, Sum>& p, Index row) {
  constexpr Index kPanel = 2 * sizeof(Vector<T>) / sizeof(T);
  const Index panels = (p.columns + kPanel - 1) / kPanel;
  const Index fetched = p.depth / 8 * (64 / sizeof(T));  // elements, by each block
  const T* a = p.a + row * p.a_row;
  for (Index panel = p.upper_only ? row / kPanel : 0; panel < panels; ++panel) {
    const T* b = p.b + panel * p.b_panel;
    // With nothing left to fetch, a block is pointed at what it reads anyway.
    const Index next_a = kRows * p.a_row + (panels - 1 - panel) * fetched;
    const bool more_a =
        p.a_depth == 1 && row + 2 * kRows <= p.rows && next_a + fetched <= 2 * kRows * p.a_row;
    const Index next_b = (row / kProductRows * panels + panel) * fetched;
    const bool more_b = p.upcoming && next_b + fetched <= p.columns * p.depth;
    multiply_block<kRows>(p, a, b, p.c + row * p.c_row + panel * kPanel, more_a ? a + next_a : b,
                          more_b ? p.upcoming + next_b : b);
  }
}

template <class T, class Sum>
void multiply(const Product<T, Sum>& p) {
  Index row = 0;
  for (; row + kProductRows <= p.rows; row += kProductRows) multiply_strip<kProductRows>(p, row);
  for (; row + 2 <= p.rows; row += 2) multiply_strip<2>(p, row);
  if (row < p.rows) multiply_strip<1>(p, row);
}

}  // namespace
}  // namespace maviseg
