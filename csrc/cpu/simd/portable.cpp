// 128-bit vectors that any GCC or Clang target can build. SSE2 and NEON are part of their
// architectures' baselines, so they need no flags.
#define MAVISEG_VECTOR_BYTES 16

#if defined(__SSE2__)
#include <emmintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "vector.h"

namespace maviseg {
namespace {

constexpr int kProductRows = 4;

inline Floats multiply_add(Floats a, Floats b, Floats c) {
#if defined(__aarch64__)
  return vfmaq_f32(c, a, b);
#else
  return a * b + c;
#endif
}

inline Vector<double> multiply_add(Vector<double> a, Vector<double> b, Vector<double> c) {
  return a * b + c;
}

inline Ints multiply_add(Ints a, Ints b, Ints c) {
#if defined(__SSE2__)
  const Words products = (Words)_mm_madd_epi16((__m128i)a, (__m128i)b);
#elif defined(__aarch64__)
  const int16x8_t x = (int16x8_t)a, y = (int16x8_t)b;
  const Words products =
      (Words)vpaddq_s32(vmull_s16(vget_low_s16(x), vget_low_s16(y)), vmull_high_s16(x, y));
#else
  const auto low = [](Ints v) { return (Ints)((Words)v << 16) >> 16; };
  const Words products = (Words)(low(a) * low(b)) + (Words)((a >> 16) * (b >> 16));
#endif
  return (Ints)((Words)c + products);
}

inline Floats square_root(Floats v) {
  for (Index lane = 0; lane < kLanes; ++lane) v[lane] = __builtin_sqrtf(v[lane]);
  return v;
}

inline void splat_four(const float* from, Floats* out) {
  for (Index i = 0; i < 4; ++i) out[i] = splat(from[i]);
}

template <class V>
inline V sum_each(const V* v) {
  const auto lane = [&](int i) { return V{v[0][i], v[1][i], v[2][i], v[3][i]}; };
  return add(add(lane(0), lane(2)), add(lane(1), lane(3)));
}

inline Floats permute(Floats v, Ints order) {
  return Floats{v[order[0]], v[order[1]], v[order[2]], v[order[3]]};
}

inline uint64_t mask_below(Floats values, Floats threshold) {
  return sum_lanes<int32_t>((values < threshold) & Ints{1, 2, 4, 8});
}

inline Index compress_below(Floats values, Ints ids, Floats threshold, float* out_values,
                            int32_t* out_ids) {
  Index count = 0;
  MAVISEG_UNROLL
  for (Index lane = 0; lane < kLanes; ++lane) {
    out_values[count] = values[lane];
    out_ids[count] = ids[lane];
    count += values[lane] < threshold[lane];
  }
  return count;
}

inline void transpose_block(const float* in, Index stride, float* out, Index out_stride) {
  for (Index i = 0; i < 8; ++i) {
    for (Index j = 0; j < 8; ++j)
      store(out + j * out_stride + i, load_as<int32_t>(in + i * stride + j));
  }
}

}  // namespace
}  // namespace maviseg

#include "table.h"

const maviseg::Kernels maviseg::kPortableKernels = maviseg::make_table("portable");
