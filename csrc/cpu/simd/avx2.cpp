// Built with -mavx2 -mfma -mpopcnt.
#define MAVISEG_VECTOR_BYTES 32

#include <immintrin.h>

#include "transpose_avx.h"
#include "vector.h"

namespace maviseg {
namespace {

// 6 x 2 accumulators, two operands and a broadcast leave one of the 16 registers spare.
constexpr int kProductRows = 6;

inline Floats multiply_add(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }

inline Vector<double> multiply_add(Vector<double> a, Vector<double> b, Vector<double> c) {
  return _mm256_fmadd_pd(a, b, c);
}

inline Ints multiply_add(Ints a, Ints b, Ints c) {
  // Left to itself GCC hoists the products above the sums, and copies or spills the accumulators.
  asm("vpaddd %1, %0, %0" : "+x"(c) : "x"(_mm256_madd_epi16((__m256i)a, (__m256i)b)));
  return c;
}

inline Floats square_root(Floats v) { return _mm256_sqrt_ps(v); }

inline void splat_four(const float* from, Floats* out) {
  const __m256 four = _mm256_broadcast_ps(reinterpret_cast<const __m128*>(from));
  out[0] = _mm256_permute_ps(four, 0x00), out[1] = _mm256_permute_ps(four, 0x55);
  out[2] = _mm256_permute_ps(four, 0xaa), out[3] = _mm256_permute_ps(four, 0xff);
}

inline FourFloats sum_each(Floats a, Floats b, Floats c, Floats d) {
  const __m256 ab = _mm256_unpacklo_ps(a, b) + _mm256_unpackhi_ps(a, b);
  const __m256 cd = _mm256_unpacklo_ps(c, d) + _mm256_unpackhi_ps(c, d);
  const __m256 all = _mm256_shuffle_ps(ab, cd, 0x44) + _mm256_shuffle_ps(ab, cd, 0xee);
  return _mm256_castps256_ps128(all) + _mm256_extractf128_ps(all, 1);
}

inline Floats permute(Floats v, Ints order) { return _mm256_permutevar8x32_ps(v, (__m256i)order); }

// For each lane mask, the set lanes' numbers, packed to the front.
struct CompressOrders {
  alignas(32) int32_t lanes[256][8] = {};
  constexpr CompressOrders() {
    for (int mask = 0; mask < 256; ++mask) {
      for (int lane = 0, count = 0; lane < 8; ++lane) {
        if (mask >> lane & 1) lanes[mask][count++] = lane;
      }
    }
  }
};
constexpr CompressOrders kCompressOrders;

inline uint64_t mask_below(Floats values, Floats threshold) {
  return _mm256_movemask_ps(_mm256_cmp_ps(values, threshold, _CMP_LT_OQ));
}

inline Index compress_below(Floats values, Ints ids, Floats threshold, float* out_values,
                            int32_t* out_ids) {
  const uint32_t mask = mask_below(values, threshold);
  const __m256i order = (__m256i)load(kCompressOrders.lanes[mask]);
  store(out_values, _mm256_permutevar8x32_ps(values, order));
  store(out_ids, _mm256_permutevar8x32_epi32((__m256i)ids, order));
  return __builtin_popcount(mask);
}

}  // namespace
}  // namespace maviseg

#include "table.h"

const maviseg::Kernels maviseg::kAvx2Kernels = maviseg::make_table("avx2");
