// Matrix loads, stores and products.
#pragma once

#include "collectives.h"
#include "loads_and_stores.h"

// These two wait for the whole warp, so they order its lanes' accesses.
template <bool transposed>
void load_matrices(Warp& w, const Instruction& o, u32 mask) {
  require_whole(mask), timeline.tick();
  u16 rows[32][8] = {};
  for (int l = 0; l < 8 * o.count; ++l) {
    const u8* at = reach<kRead, true>(w[o.operands[o.count]][l] + o.offset, 16, l);
    if (at) std::memcpy(rows[l], at, 16);
  }
  for (int i = 0; i < o.count; ++i) {
    const auto m = rows + 8 * i;
    u64* out = w[o.operands[i]];
    FOR_ALL_LANES out[l] = transposed ? m[l % 4 * 2][l / 4] | u32(m[l % 4 * 2 + 1][l / 4]) << 16
                                      : m[l / 4][l % 4 * 2] | u32(m[l / 4][l % 4 * 2 + 1]) << 16;
  }
  timeline.tick();
}

template <bool transposed>
void store_matrices(Warp& w, const Instruction& o, u32 mask) {
  require_whole(mask), timeline.tick();
  for (int l = 0; l < 8 * o.count; ++l) {
    u16 row[8];
    for (int j = 0; j < 8; ++j) {
      const int y = transposed ? j : l % 8, x = transposed ? l % 8 : j;
      row[j] = w[o.operands[1 + l / 8]][4 * y + x / 2] >> x % 2 * 16;
    }
    u8* at = reach<kWrite, true>(w[o.operands[0]][l] + o.offset, 16, l, row);
    if (at) std::memcpy(at, row, 16);
  }
  timeline.tick();
}

// rewriting.py turns a wgmma into this, ldmatrix and mma. It gives each lane a row's address.
void find_operand_rows(Warp& w, const Instruction& o, u32) {
  const u64 descriptor = w[o.operands[1]][0];
  const bool is_left = o.count == 4, transposed = w[o.operands[2]][0];
  const u32 start = (descriptor & 0x3FFF) << 4, leading = (descriptor >> 16 & 0x3FFF) << 4;
  const u32 stride = (descriptor >> 32 & 0x3FFF) << 4, width = 256 >> (descriptor >> 62);
  if (width == 256 || descriptor >> 49 & 7) report("wgmma layout that is not modelled");
  for (int l = 0; l < 8 * o.count; ++l) {
    const u32 row = is_left ? w[0][0] / 32 % 4 * 16 + l / 8 % 2 * 8 : o.offset;
    const u32 k = (is_left ? l / 16 : l / 8) * 8;
    u32 address = start + l % 8 * width;
    address += transposed ? 2 * row / width * leading + 2 * row % width + k / 8 * stride
                          : row / 8 * stride + 2 * k;
    w[o.operands[0]][l] = address ^= (address >> 7 & (width / 16 - 1)) << 4;
    w.operand_rows.back().push_back(address);
  }
}

void wait_for_products(Warp& w, const Instruction& o, u32) {
  for (timeline.tick(); w.operand_rows.size() > w[o.operands[0]][0] + 1;
       w.operand_rows.pop_front()) {
    for (const u32 address : w.operand_rows.front()) reach<kRead, true>(address, 16, 0);
  }
  timeline.tick();
}

typedef f32 Floats __attribute__((vector_size(64)));
typedef s32 Integers __attribute__((vector_size(64)));

// As published for the A100: eight exact products and the accumulator are aligned to the largest,
// cut to 25 bits and added, and the sum is cut to 24.
inline Floats add_products(Floats c, const Floats* a, const Floats* b) {
  Floats products[8];
  Integers top = (Integers)c & 0x7F800000;
  for (int k = 0; k < 8; ++k) {
    products[k] = a[k] * b[k];
    const Integers exponent = (Integers)products[k] & 0x7F800000;
    top = exponent > top ? exponent : top;
  }
  top = top < (32 << 23) ? (32 << 23) : top;
  const Floats unit = (Floats)(top - (24 << 23)), scale = (Floats)((254 << 23) - (Integers)unit);
  Integers sum = __builtin_convertvector(c * scale, Integers);
  for (const Floats& product : products) {
    sum += __builtin_convertvector(product * scale, Integers), c += product;
  }
  Floats cut = __builtin_convertvector(sum, Floats);
  const Integers back = __builtin_convertvector(cut, Integers);
  cut = (Floats)((Integers)cut + (sum < 0 ? back < sum : back > sum));
  return top == 0x7F800000 ? c : cut * unit;
}

inline Integers sixteen_lanes(const u64* lanes) {
  typedef u64 Longs __attribute__((vector_size(128), aligned(64)));
  return __builtin_convertvector(*(const Longs*)lanes, Integers);
}

inline Floats from_halves(Integers half) {
  const Integers size = half & 0x7FFF;
  const Integers tiny = (Integers)(__builtin_convertvector(size, Floats) * 0x1p-24f);
  const Integers usual = (size << 13) + (size >= 0x7C00 ? 224 << 23 : 112 << 23);
  return (Floats)((size < 0x400 ? tiny : usual) | (half & 0x8000) << 16);
}

// Lane l holds rows l/4 and l/4 + 8 of the result, and columns 2(l%4) and the next.
void multiply_matrices(Warp& w, const Instruction& o, u32 mask) {
  require_whole(mask);
  constexpr Integers lane = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  Floats c[4][2], halves[6][2][2];  // by register, half of its word, and half of the warp
  for (int part = 0; part < 2; ++part) {
    for (int i = 0; i < 4; ++i)
      c[i][part] = (Floats)sixteen_lanes(w[o.operands[10 + i]] + 16 * part);
    for (int i = 0; i < 6; ++i) {
      const Integers word = sixteen_lanes(w[o.operands[4 + i]] + 16 * part);
      halves[i][0][part] = from_halves(word), halves[i][1][part] = from_halves(word >> 16);
    }
  }
  for (int step = 0; step < 2; ++step) {
    Floats a[8], b[2][8];
    for (int k = 0; k < 8; ++k) {
      const Floats* from = halves[4 + step][k % 2];
      for (int j : {0, 1})
        b[j][k] = __builtin_shuffle(from[0], from[1], (lane % 4 * 2 + j) * 4 + k / 2);
    }
    for (int i = 0; i < 4; ++i) {
      const int lower = i / 2, part = i % 2;
      for (int k = 0; k < 8; ++k) {
        a[k] = __builtin_shuffle(halves[lower + 2 * step][k % 2][part], (lane & ~3) + k / 2);
      }
      for (int j : {0, 1}) c[2 * lower + j][part] = add_products(c[2 * lower + j][part], a, b[j]);
    }
  }
  for (int i = 0; i < 4; ++i) {
    u64* out = w[o.operands[i]];
    FOR_ALL_LANES out[l] = ((const u32*)c[i])[l];
  }
}
