// The exponential: in double for the graph's weights, and in float for softmax and GELU.
#pragma once

#include "vector.h"

namespace maviseg {
namespace {

constexpr float kLog2OfE = 1.44269504f;

// exp(x) = 2^n exp(r), with |r| <= ln(2) / 2 and a Taylor series good to 3e-13 for exp(r).
inline Vector<double> exponential(Vector<double> x) {
  constexpr double kLowest = -690, kLog2 = 0.693147180559945309417, kRound = 0x1.8p52;
  const Vector<double> clamped = larger(x, splat(kLowest));
  const Vector<double> shifted = clamped * (1 / kLog2) + kRound;
  const Vector<double> r = clamped - (shifted - kRound) * kLog2;
  double coefficient = 1 / 3628800.0;  // of r^10
  Vector<double> series = splat(coefficient);
  MAVISEG_UNROLL
  for (int term = 10; term > 0; --term)
    series = multiply_add(series, r, splat(coefficient *= term));
  // The last bits of `shifted` hold n.
  const auto power = (Vector<double>)(((Vector<uint64_t>)shifted + 1023) << 52);
  return x > kLowest ? series * power : Vector<double>{};
}

// For x <= 0, to within 3e-7 of the result. Results under 1e-26 become 0.
inline Floats exponential(Floats x) {
  constexpr float kLowest = -60;
  const Floats clamped = larger(x, splat(kLowest));
  const Floats twos = (clamped * kLog2OfE + kRoundToNearest) - kRoundToNearest;
  const Floats rest = (clamped - twos * 0.693359375f) + twos * 2.12194440e-4f;
  Floats series = splat(1.0f / 720);
  constexpr float kTerms[] = {1.0f / 120, 1.0f / 24, 1.0f / 6, 0.5f, 1.0f, 1.0f};
  for (const float term : kTerms) {
    series = multiply_add(series, rest, splat(term));
  }
  const auto power = (Floats)((__builtin_convertvector(twos, Ints) + 127) << 23);
  return x > kLowest ? series * power : Floats{};
}

// For x under 127, to within 3e-6 of the result, at half the cost. It stops falling at 2^-40, whose
// square is still far from the slow subnormals.
inline Floats power_of_two(Floats x) {
  const Floats clamped = larger(splat(-40.0f), x), shifted = clamped + kRoundToNearest;
  const Floats rest = clamped - (shifted - kRoundToNearest);
  Floats series = splat(0.00957011661f);
  constexpr float kTerms[] = {0.0559179362f, 0.240247452f, 0.693121806f, 0.999999261f};
  for (const float term : kTerms) series = multiply_add(series, rest, splat(term));
  return series * (Floats)(((Words)shifted + 127) << 23);
}

}  // namespace
}  // namespace maviseg
