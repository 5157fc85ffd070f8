// Instructions that each lane executes alone.
#pragma once

#include <cmath>
#include <limits>

#include "warp.h"

template <class A, class B, class C, class F>
void lanewise(Warp& w, const Instruction& o, u32 mask) {
  const u64 *a = w[o.operands[1]], *b = w[o.operands[2]], *c = w[o.operands[3]];
  Register out;
  FOR_ALL_LANES out.lane[l] = bits(F{}(as<A>(a[l]), as<B>(b[l]), as<C>(c[l])));
  commit(w[o.operands[0]], out.lane, mask);
}

template <class T>
void unpack(Warp& w, const Instruction& o, u32 mask) {
  FOR_ACTIVE_LANES for (int i = 0; i < o.count; ++i) w[o.operands[i]][l] =
      T(w[o.operands[o.count]][l] >> i * 8 * sizeof(T));
}

template <class T>
void pack(Warp& w, const Instruction& o, u32 mask) {
  FOR_ACTIVE_LANES {
    u64 whole = 0;
    for (int i = 0; i < o.count; ++i) whole |= u64(T(w[o.operands[i + 1]][l])) << i * 8 * sizeof(T);
    w[o.operands[0]][l] = whole;
  }
}

inline f32 flush(f32 x) { return std::abs(x) < 0x1p-126f ? std::copysign(0.f, x) : x; }
// The approximate instructions are off by a unit in the last place for about half of all inputs.
inline f32 rough(f32 x) {
  const u32 word = bits(x), noise = (word * 0x9E3779B1u) >> 30;
  return as<f32>(word + (std::isnormal(x) && word << 9 ? (noise == 1) - (noise == 2) : 0));
}
inline f32 divide_full(f32 a, f32 b) {
  const f32 scale = std::abs(b) > 0x1p126f ? 0.25f : std::abs(b) < 0x1p-126f ? 0x1p24f : 1;
  return a * scale * rough(1 / (b * scale));
}
inline u32 permute(u32 a, u32 b, u32 selector) {
  u32 result = 0;
  for (int i = 0; i < 4; ++i, selector >>= 4) {
    const s8 byte = (u64(b) << 32 | a) >> (selector & 7) * 8;
    result |= u32(u8(selector & 8 ? byte >> 7 : byte)) << 8 * i;
  }
  return result;
}
inline u32 reverse_bits(u32 x) {
  u32 result = 0;
  for (int i = 0; i < 32; ++i) result |= (x >> i & 1) << (31 - i);
  return result;
}
template <class T>
T saturate(f64 x) {
  using Limits = std::numeric_limits<T>;
  if (x != x) return sizeof(T) == 8 ? T(1ull << 63) : 0;
  return x <= f64(Limits::min()) ? Limits::min() : x >= f64(Limits::max()) ? Limits::max() : T(x);
}
