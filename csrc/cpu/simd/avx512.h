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

inline FourFloats sum_each(Floats a, Floats b, Floats c, Floats d) {
  const __m512 ab = _mm512_unpacklo_ps(a, b) + _mm512_unpackhi_ps(a, b);
  const __m512 cd = _mm512_unpacklo_ps(c, d) + _mm512_unpackhi_ps(c, d);
  const __m512 all = _mm512_shuffle_ps(ab, cd, 0x44) + _mm512_shuffle_ps(ab, cd, 0xee);
  return (_mm512_extractf32x4_ps(all, 0) + _mm512_extractf32x4_ps(all, 1)) +
         (_mm512_extractf32x4_ps(all, 2) + _mm512_extractf32x4_ps(all, 3));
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
