// A layer's product, on weights whose layout is the same for every instruction set.
#pragma once

#include "vector.h"

namespace maviseg {
namespace {

// Adds each lane's four products of unsigned `a` and signed `b`.
inline Ints multiply_add_bytes(Ints a, Ints b, Ints c) {
#if MAVISEG_VNNI
  return (Ints)_mm512_dpbusd_epi32((__m512i)c, (__m512i)a, (__m512i)b);
#else
  // By way of words. AVX2's own product of bytes would saturate.
  using Unsigned = Vector<uint16_t>;
  using Signed = Vector<int16_t>;
  c = multiply_add((Ints)((Unsigned)a & 255), (Ints)((Signed)((Unsigned)b << 8) >> 8), c);
  return multiply_add((Ints)((Unsigned)a >> 8), (Ints)((Signed)b >> 8), c);
#endif
}

// kRows by two vectors. One line of `upcoming` is fetched in every 8 steps.
template <bool kBytes, int kRows>
__attribute__((noinline)) void multiply_tile(const int32_t* a, const int32_t* b, Index depth,
                                             int32_t* c, Index c_row, const int32_t* upcoming) {
  const Index apart = kLanes < kLayerPanel ? kLanes : depth * kLayerPanel;
  const auto add_product =
      kBytes ? multiply_add_bytes : static_cast<Ints (*)(Ints, Ints, Ints)>(multiply_add);
  Ints left[kRows] = {}, right[kRows] = {};
  for (const int32_t* end = a + depth; a < end; upcoming += kLayerPanel) {
    __builtin_prefetch(upcoming, 0, 2);
    MAVISEG_UNROLL
    for (int k = 0; k < 8; ++k, ++a, b += kLayerPanel) {
      const Ints b_left = in_register<Ints>(b), b_right = in_register<Ints>(b + apart);
      MAVISEG_UNROLL
      for (int i = 0; i < kRows; ++i) {
        const Ints element = splat(a[i * depth]);
        left[i] = add_product(element, b_left, left[i]);
        right[i] = add_product(element, b_right, right[i]);
      }
    }
  }
  MAVISEG_UNROLL
  for (int i = 0; i < kRows; ++i, c += c_row) store(c, left[i]), store(c + kLanes, right[i]);
}

// Two vectors' worth of weights stay in cache while the rows pass, and the next are fetched.
template <bool kBytes>
void multiply_layer(const LayerProduct& p) {
  // Unpacking bytes takes registers.
  constexpr int kRows = kBytes && kLanes < kMaxLanes ? 4 : kProductRows;
  const Index size = larger(2 * kLanes, kLayerPanel) * p.depth, fetched = p.depth / 8 * kLayerPanel;
  for (Index column = 0; column < p.columns; column += 2 * kLanes) {
    const int32_t* panel = p.b + column / kLayerPanel * kLayerPanel * p.depth;
    for (Index row = 0; row < p.rows; row += kRows) {
      const Index ahead = size + row / kRows * fetched;
      const bool more = ahead < 2 * size && p.b_end - panel >= ahead + fetched;
      multiply_tile<kBytes, kRows>(p.a + row * p.depth, panel + column % kLayerPanel, p.depth,
                                   p.c + row * p.c_row + column, p.c_row, panel + more * ahead);
    }
  }
}

}  // namespace
}  // namespace maviseg
