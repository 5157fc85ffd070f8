// The 8 x 8 transposition that AVX2 and AVX-512 share.
#pragma once

#include <immintrin.h>

#include "vector.h"

namespace maviseg {
namespace {

inline void transpose_block(const float* in, Index stride, float* out, Index out_stride) {
  MAVISEG_UNROLL
  for (Index column = 0; column < 8; column += 4) {
    __m256 r[4];
    MAVISEG_UNROLL
    for (Index i = 0; i < 4; ++i) {
      r[i] = _mm256_insertf128_ps(_mm256_castps128_ps256(_mm_loadu_ps(in + i * stride + column)),
                                  _mm_loadu_ps(in + (i + 4) * stride + column), 1);
    }
    const __m256 low01 = _mm256_unpacklo_ps(r[0], r[1]), high01 = _mm256_unpackhi_ps(r[0], r[1]);
    const __m256 low23 = _mm256_unpacklo_ps(r[2], r[3]), high23 = _mm256_unpackhi_ps(r[2], r[3]);
    _mm256_storeu_ps(out + column * out_stride, _mm256_shuffle_ps(low01, low23, 0x44));
    _mm256_storeu_ps(out + (column + 1) * out_stride, _mm256_shuffle_ps(low01, low23, 0xee));
    _mm256_storeu_ps(out + (column + 2) * out_stride, _mm256_shuffle_ps(high01, high23, 0x44));
    _mm256_storeu_ps(out + (column + 3) * out_stride, _mm256_shuffle_ps(high01, high23, 0xee));
  }
}

}  // namespace
}  // namespace maviseg
