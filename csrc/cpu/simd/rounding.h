// Rounding one row to int16, and getting it back.
#pragma once

#include "vector.h"

namespace maviseg {
namespace {

// Rows shorter than this are stored as zero.
constexpr float kNegligible = 1e-12f;

// Two vectors of floats fill one of int16. Within each such vector the first's values take the low
// halves of the words and the second's the high halves, so that nothing crosses a lane. The order
// is the same in every row, and changes no dot product.
inline Ints pack_halves(Ints low, Ints high) {
  return (Ints)(((Words)low & 0xffff) | (Words)high << 16);
}

inline Floats low_halves(Ints words) {
  return __builtin_convertvector((Ints)((Words)words << 16) >> 16, Floats);
}

inline Floats high_halves(Ints words) { return __builtin_convertvector(words >> 16, Floats); }

// Few remainders are read again. Those of long rows go past the cache, a whole line at a time,
// which spares reading the line first.
#if defined(__AVX512F__) && MAVISEG_VECTOR_BYTES == 64
inline bool streams(const SlicedRow& row) { return row.slices >= 8; }
inline void store_remainders(int16_t* to, Ints values, bool streaming) {
  streaming ? _mm512_stream_si512(reinterpret_cast<__m512i*>(to), (__m512i)values)
            : store(to, values);
}
inline void end_streaming() { _mm_sfence(); }
#else
inline bool streams(const SlicedRow&) { return false; }
inline void store_remainders(int16_t* to, Ints values, bool) { store(to, values); }
inline void end_streaming() {}
#endif

// The smallest step that keeps each integer in int16 and each slice's square in int32, rounded up
// to eight bits so that its products with the integers are exact. 0 for a row whose squares
// underflow. Meanwhile it fetches the lines that the result will go to.
inline float step_for(float* row, const float* centre, const SlicedRow& out) {
  const auto [integers, remainders, slices, width, stride] = out;
  Ints peak{};
  float longest = 0;
  for (Index s = 0; s < slices; ++s) {
    Floats squares[2] = {};
    for (Index k = 0; k < width; k += 2 * kLanes) {
      __builtin_prefetch(integers + s * stride + k, 1, 2);
      if (!streams(out)) __builtin_prefetch(remainders + s * width + k, 1, 2);
      MAVISEG_UNROLL
      for (Index half = 0; half < 2; ++half) {
        const Index at = s * width + k + half * kLanes;
        const Floats v = centre ? load(row + at) - load(centre + at) : load(row + at);
        store(row + at, v);
        squares[half] = multiply_add(v, v, squares[half]);
        peak = larger(peak, magnitude_bits(v));
      }
    }
    longest = larger(longest, sum_lanes<float>(squares[0] + squares[1]));
  }
  if (!(longest > kNegligible * kNegligible / slices)) return 0;
  const int32_t peak_bits = largest_lane<int32_t>(peak);
  // 46340^2 < 2^31, and rounding lengthens a slice by at most sqrt(width) / 2.
  const float step = larger(__builtin_sqrtf(longest) / (46330 - __builtin_sqrtf(width) / 2),
                            load_as<float>(&peak_bits) / 32766);
  const int32_t bits = (load_as<int32_t>(&step) + 0xffff) & ~0xffff;
  return load_as<float>(&bits);
}

Rounding round_row(float* row, const float* centre, const SlicedRow& out, const void* upcoming) {
  const auto [integers, remainders, slices, width, stride] = out;
  const float step = step_for(row, centre, out), scale = step > 0 ? 1 / step : 0;
  int64_t squares = 0;
  float error = 0;
  const float* fetched = upcoming ? static_cast<const float*>(upcoming) : row;
  for (Index s = 0; s < slices; ++s, row += width, fetched += width) {
    Ints slice_squares{};
    Floats slice_error[2] = {};
    for (Index k = 0; k < width; k += 2 * kLanes) {
      Ints whole[2], rest[2];
      MAVISEG_UNROLL
      for (Index half = 0; half < 2; ++half) {
        __builtin_prefetch(fetched + k + half * kLanes, 0, 2);
        // The last bits of a shifted value are its nearest integer.
        const Floats v = load(row + k + half * kLanes);
        const Floats shifted = multiply_add(v, splat(scale), splat(kRoundToNearest));
        const Floats left = multiply_add(shifted - kRoundToNearest, splat(-step), v) * scale;
        whole[half] = (Ints)shifted;
        rest[half] = (Ints)(left + kRoundToNearest * kRemainderUnit);
        slice_error[half] = multiply_add(left, left, slice_error[half]);
      }
      const Ints pairs = pack_halves(whole[0], whole[1]);
      store(integers + s * stride + k, pairs);
      store_remainders(remainders + s * width + k, pack_halves(rest[0], rest[1]), streams(out));
      slice_squares = multiply_add(pairs, pairs, slice_squares);
    }
    squares += sum_lanes<int32_t>(slice_squares);
    error += sum_lanes<float>(slice_error[0] + slice_error[1]);
  }
  if (streams(out)) end_streaming();
  // The error is widened for its own sum's rounding, and for that of the remainders.
  return {step, static_cast<float>(squares) * step * step,
          __builtin_sqrtf(error) * step * 1.01f + 2 * kNegligible};
}

// Calls use(k, first, second) with the row's floats from k on, two vectors at a time.
template <class Use>
inline void for_restored(const SlicedRow& row, float step, Use use) {
  const auto [integers, remainders, slices, width, stride] = row;
  const Floats steps = splat(step), units = steps * kRemainderUnit;
  for (Index s = 0; s < slices; ++s) {
    // Slices lie far apart, so later ones are fetched during this one.
    const Index ahead = smaller(s + 2, slices - 1);
    for (Index k = 0; k < width; k += 2 * kLanes) {
      __builtin_prefetch(integers + ahead * stride + k);
      __builtin_prefetch(remainders + ahead * width + k);
      const Ints whole = load_as<Ints>(integers + s * stride + k);
      const Ints rest = load_as<Ints>(remainders + s * width + k);
      use(s * width + k, multiply_add(low_halves(whole), steps, low_halves(rest) * units),
          multiply_add(high_halves(whole), steps, high_halves(rest) * units));
    }
  }
}

void restore_row(const SlicedRow& row, float step, float* out) {
  for_restored(row, step, [=](Index k, Floats first, Floats second) {
    store(out + k, first), store(out + k + kLanes, second);
  });
}

float squared_distance(const SlicedRow& row, float step, const float* other) {
  Floats sums[2] = {};
  for_restored(row, step, [&](Index k, Floats first, Floats second) {
    first -= load(other + k), second -= load(other + k + kLanes);
    sums[0] = multiply_add(first, first, sums[0]);
    sums[1] = multiply_add(second, second, sums[1]);
  });
  return sum_lanes<float>(sums[0] + sums[1]);
}

CosineSums cosine_sums(const SlicedRow& row, float step, const float* other, const float* centre) {
  using Doubles = Vector<double>;
  const auto widened = [](const float* from) {
    using Half = VectorOf<float, MAVISEG_VECTOR_BYTES / 2>::type;
    return __builtin_convertvector(load_as<Half>(from), Doubles);
  };
  Doubles dots[2] = {}, norms[2] = {}, terms[2] = {};
  for_restored(row, step, [&](Index k, Floats first, Floats second) {
    float own[2 * kLanes];
    store(own, first), store(own + kLanes, second);
    MAVISEG_UNROLL
    for (Index part = 0; part < 4; ++part) {
      const Index at = part * kLanes / 2;
      const Doubles shift = widened(centre + k + at), v = widened(own + at) + shift;
      const Doubles product = (widened(other + k + at) + shift) * v;
      dots[part % 2] += product;
      norms[part % 2] = multiply_add(v, v, norms[part % 2]);
      terms[part % 2] = multiply_add(product, product, terms[part % 2]);
    }
  });
  return {sum_lanes<double>(dots[0] + dots[1]), sum_lanes<double>(norms[0] + norms[1]),
          sum_lanes<double>(terms[0] + terms[1])};
}

}  // namespace
}  // namespace maviseg
