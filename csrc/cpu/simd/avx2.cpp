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

template <class V>
inline V sum_each(const V* v) {
  const auto lows_and_highs = [](V a, V b) {
    return (__m256)add((V)_mm256_unpacklo_ps((__m256)a, (__m256)b),
                       (V)_mm256_unpackhi_ps((__m256)a, (__m256)b));
  };
  const auto of_four = [&](const V* four) {
    const __m256 ab = lows_and_highs(four[0], four[1]), cd = lows_and_highs(four[2], four[3]);
    return (__m256)add((V)_mm256_shuffle_ps(ab, cd, 0x44), (V)_mm256_shuffle_ps(ab, cd, 0xee));
  };
  const __m256 first = of_four(v), second = of_four(v + 4);
  return add((V)_mm256_permute2f128_ps(first, second, 0x20),
             (V)_mm256_permute2f128_ps(first, second, 0x31));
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
