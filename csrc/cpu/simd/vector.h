// Vector types and the operations that are the same on every instruction set.
//
// The headers in this folder are compiled once per instruction set. They have internal linkage
// and use no standard templates: a shared inline function could otherwise be linked from its
// AVX-512 copy into baseline code.
#pragma once

#include "simd/kernels.h"

#define MAVISEG_UNROLL _Pragma("GCC unroll 16")

namespace maviseg {
namespace {

template <class T, int kBytes = MAVISEG_VECTOR_BYTES>
struct VectorOf {
  typedef T type __attribute__((vector_size(kBytes)));
};
template <class T>
using Vector = typename VectorOf<T>::type;
using Floats = Vector<float>;
using Ints = Vector<int32_t>;
using Words = Vector<uint32_t>;
using HalfWords = VectorOf<uint16_t, MAVISEG_VECTOR_BYTES / 2>::type;

constexpr Index kLanes = MAVISEG_VECTOR_BYTES / sizeof(float);

// Adding this and taking it away again rounds a float to an integer.
constexpr float kRoundToNearest = 0x1.8p23f;

template <class V>
inline V load_as(const void* from) {
  V v;
  __builtin_memcpy(&v, from, sizeof v);
  return v;
}

template <class T>
inline Vector<T> load(const T* from) {
  return load_as<Vector<T>>(from);
}

// A load that GCC won't repeat as an operand of each instruction that uses it.
template <class V>
inline V in_register(const void* from) {
  V v = load_as<V>(from);
#if defined(__AVX512F__) || (defined(__AVX2__) && MAVISEG_VECTOR_BYTES == 32)
  asm("" : "+v"(v));
#endif
  return v;
}

template <class V>
inline void store(void* to, V v) {
  __builtin_memcpy(to, &v, sizeof v);
}

template <class T>
inline Vector<T> splat(T value) {
  return value - Vector<T>{};
}

template <class V>
inline V larger(V a, V b) {
  return a > b ? a : b;
}

template <class V>
inline V smaller(V a, V b) {
  return a < b ? a : b;
}

// Integer sums may wrap around.
inline Ints add(Ints a, Ints b) { return (Ints)((Words)a + (Words)b); }
inline Floats add(Floats a, Floats b) { return a + b; }

// A comparison gives -1 where it holds, or on AVX-512 a mask, which an addition can take directly.
template <class Condition, class V>
inline V add_one_where(Condition holds, V counts) {
  if constexpr (kLanes == kMaxLanes) return holds ? counts + 1 : counts;
  return counts - (V)holds;
}

template <class Condition>
inline Floats add_where(Condition holds, Floats sums, Floats terms) {
  if constexpr (kLanes == kMaxLanes) return holds ? sums + terms : sums;
  return sums + (Floats)((Ints)holds & (Ints)terms);
}

constexpr int32_t kLaneNumbers[kMaxLanes] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};

inline Ints lane_numbers() { return load(kLaneNumbers); }

// Folds the lanes with `combine`, by halving.
template <class T, int kBytes, class Combine>
inline T fold(typename VectorOf<T, kBytes>::type v, Combine combine) {
  if constexpr (kBytes == 2 * sizeof(T)) {
    return combine(v[0], v[1]);
  } else {
    typename VectorOf<T, kBytes / 2>::type halves[2];
    __builtin_memcpy(halves, &v, kBytes);
    return fold<T, kBytes / 2>(combine(halves[0], halves[1]), combine);
  }
}

template <class T>
inline T sum_lanes(Vector<T> v) {
  return fold<T, MAVISEG_VECTOR_BYTES>(v, [](auto a, auto b) { return a + b; });
}

template <class T>
inline T largest_lane(Vector<T> v) {
  return fold<T, MAVISEG_VECTOR_BYTES>(v, [](auto a, auto b) { return larger(a, b); });
}

// As integers these order like the magnitudes, with infinity and NaN on top.
inline Ints magnitude_bits(Floats v) { return (Ints)v & 0x7fffffff; }

}  // namespace
}  // namespace maviseg
