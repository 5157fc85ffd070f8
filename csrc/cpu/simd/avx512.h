// The AVX-512 kernels, with or without VNNI as MAVISEG_VNNI says.
#pragma once

#define MAVISEG_VECTOR_BYTES 64

// GCC 12 warns about the undefined vectors inside its own intrinsics.
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#pragma GCC diagnostic ignored "-Wuninitialized"
#endif

#include <immintrin.h>

#include "transpose_avx.h"
#include "vector.h"

namespace maviseg {
namespace {

// 16 accumulators hide the latency of two units, and the row addresses still fit registers.
constexpr int kProductRows = 8;

inline Floats multiply_add(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }

inline Vector<double> multiply_add(Vector<double> a, Vector<double> b, Vector<double> c) {
  return _mm512_fmadd_pd(a, b, c);
}

inline Ints multiply_add(Ints a, Ints b, Ints c) {
#if MAVISEG_VNNI
  return (Ints)_mm512_dpwssd_epi32((__m512i)c, (__m512i)a, (__m512i)b);
#else
  Ints sum = add(c, (Ints)_mm512_madd_epi16((__m512i)a, (__m512i)b));
#if defined(__AVX512F__)
  // Without this GCC hoists the products above the sums and spills the accumulators.
  asm("" : "+v"(sum));
#endif
  return sum;
#endif
}

inline Floats square_root(Floats v) { return _mm512_sqrt_ps(v); }

// Shuffles would take turns with the multiply-adds, which can broadcast an operand themselves.
inline void splat_four(const float* from, Floats* out) {
  for (Index i = 0; i < 4; ++i) out[i] = splat(from[i]);
}

template <class V>
inline V sum_each(const V* v) {
  // Each step halves the number of vectors, and of the terms that a sum has in one.
  const auto lows_and_highs = [](V a, V b) {
    return add((V)_mm512_unpacklo_ps((__m512)a, (__m512)b),
               (V)_mm512_unpackhi_ps((__m512)a, (__m512)b));
  };
  const auto of_four = [&](const V* four) {
    const __m512 ab = (__m512)lows_and_highs(four[0], four[1]);
    const __m512 cd = (__m512)lows_and_highs(four[2], four[3]);
    return add((V)_mm512_shuffle_ps(ab, cd, 0x44), (V)_mm512_shuffle_ps(ab, cd, 0xee));
  };
  const auto quarters = [](V a, V b) {
    return add((V)_mm512_shuffle_f32x4((__m512)a, (__m512)b, 0x88),
               (V)_mm512_shuffle_f32x4((__m512)a, (__m512)b, 0xdd));
  };
  return quarters(quarters(of_four(v), of_four(v + 4)), quarters(of_four(v + 8), of_four(v + 12)));
}

inline Floats permute(Floats v, Ints order) { return _mm512_permutexvar_ps((__m512i)order, v); }

inline uint64_t mask_below(Floats values, Floats threshold) {
  return _mm512_cmp_ps_mask(values, threshold, _CMP_LT_OQ);
}

inline Index compress_below(Floats values, Ints ids, Floats threshold, float* out_values,
                            int32_t* out_ids) {
  // Compressing in registers and storing whole: the store form is microcoded on Zen 4.
  const auto mask = _mm512_cmp_ps_mask(values, threshold, _CMP_LT_OQ);
  store(out_values, _mm512_maskz_compress_ps(mask, values));
  store(out_ids, _mm512_maskz_compress_epi32(mask, (__m512i)ids));
  return __builtin_popcount(mask);
}

}  // namespace
}  // namespace maviseg

#include "table.h"
