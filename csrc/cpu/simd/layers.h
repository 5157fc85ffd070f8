// What surrounds a layer's integer product: rounding its input, and turning its sums into floats.
#pragma once

#include "exponential.h"
#include "vector.h"

namespace maviseg {
namespace {

// `row` is padded with zeros to a multiple of kMaxLanes, and so are the norm's arrays.
void normalise_row(float* row, Index length, const LayerNorm& norm) {
  Floats sums{}, squares{};
  for (Index k = 0; k < length; k += kLanes) sums += load(row + k);
  const float mean = sum_lanes<float>(sums) / length;
  for (Index k = length; k % kLanes; ++k) row[k] = mean;
  for (Index k = 0; k < length; k += kLanes) {
    const Floats centred = load(row + k) - mean;
    squares = multiply_add(centred, centred, squares);
  }
  const float scale = 1 / __builtin_sqrtf(sum_lanes<float>(squares) / length + norm.epsilon);
  for (Index k = 0; k < length; k += kLanes) {
    const Floats standard = (load(row + k) - mean) * scale;
    store(row + k, multiply_add(standard, load(norm.gains + k), load(norm.shifts + k)));
  }
}

RowScale round_for_layer(const float* row, Index length, Integers kind, int32_t* out) {
  // Two rows of this norm, and what rounding adds to it, have a product that fits int32.
  constexpr float kLongestRow = 46200, kSmallestStep = 1e-30f;
  Floats highest{}, negated{}, squares[2] = {};
  for (Index k = 0; k < length; k += kMaxLanes) {
    MAVISEG_UNROLL
    for (Index i = 0; i < kMaxLanes / kLanes; ++i) {
      const Floats v = load(row + k + i * kLanes);
      highest = larger(highest, v), negated = larger(negated, -v);
      squares[i % 2] = multiply_add(v, v, squares[i % 2]);
    }
  }
  const float high = largest_lane<float>(highest), low = largest_lane<float>(negated);
  const float norm = __builtin_sqrtf(sum_lanes<float>(squares[0] + squares[1]));
  float step = kind == Integers::kWords ? larger(larger(high, low) / 32767, norm / kLongestRow)
               : kind == Integers::kSignedBytes ? larger(high, low) / 127
                                                : (high + low) / 254;
  step = larger(step, kSmallestStep) + 0 * norm;  // which carries any NaN to the layer's output
  // A whole number, so that 0 stays exact: after a GELU most of a row is near it.
  const float zero =
      kind == Integers::kUnsignedBytes ? (low / step + kRoundToNearest) - kRoundToNearest : 0;
  const Floats inverse = splat(1 / step), rounding = splat(kRoundToNearest + zero);
  const auto words = [&](Index k) {
    return __builtin_convertvector((Words)multiply_add(load(row + k), inverse, rounding),
                                   HalfWords);
  };
  char* bytes = reinterpret_cast<char*>(out);
  if (kind == Integers::kWords) {
    for (Index k = 0; k < length; k += kLanes) store(bytes + 2 * k, words(k));
  } else {
    using Bytes = VectorOf<uint8_t, kLanes>::type;
    for (Index k = 0; k < length; k += kLanes) {
      store(bytes + k, __builtin_convertvector(words(k), Bytes));
    }
  }
  return {step, -zero * step};
}

inline Floats activated(Floats x, const Activation& gate) {
  const Floats square = smaller(x * x, splat(gate.largest_square));
  Floats series = splat(gate.terms[3]);
  for (int i = 2; i >= 0; --i) series = multiply_add(series, square, splat(gate.terms[i]));
  return x / (1 + power_of_two(smaller(x * series * -kLog2OfE, splat(100.0f))));
}

void finish_row(const int32_t* sums, RowScale scale, const Finish& given, Index first, Index count,
                const float* residual, float* out) {
  const Finish finish = given;  // a copy, which the stores can't alias
  const auto value = [&](Index j) {
    const Floats product = __builtin_convertvector(load(sums + j), Floats) * scale.step;
    Floats v = finish.biases ? load(finish.biases + first + j) : Floats{};
    v = multiply_add(load(finish.totals + first + j), splat(scale.base), v);
    v = multiply_add(load(finish.steps + first + j), product, v);
    return finish.activation.terms[0] != 0 ? activated(v, finish.activation) : v;
  };
  Index j = 0;
  for (; j + kLanes <= count; j += kLanes) {
    store(out + j, residual ? value(j) + load(residual + j) : value(j));
  }
  if (j == count) return;
  const Floats last = value(j);
  for (Index i = j; i < count; ++i) out[i] = last[i - j] + (residual ? residual[i] : 0);
}

float attention_weights(const int32_t* sums, float scale, const float* steps, Index count,
                        float* out) {
  Floats highest = splat(kLowestScore), total{};
  for (Index j = 0; j < count; j += kLanes) {
    Floats v = __builtin_convertvector(load(sums + j), Floats) * (scale * kLog2OfE);
    v *= load(steps + j);
    if (j + kLanes > count) v = lane_numbers() < int32_t(count - j) ? v : splat(kLowestScore);
    highest = larger(highest, v);
    store(out + j, v);
  }
  const float top = largest_lane<float>(highest);
  for (Index j = 0; j < count; j += kLanes) {
    const Floats weight = power_of_two(load(out + j) - top);
    total += weight;
    store(out + j, weight);
  }
  return sum_lanes<float>(total);
}

}  // namespace
}  // namespace maviseg
