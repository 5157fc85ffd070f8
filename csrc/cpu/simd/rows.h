// Reading and normalising one row.
#pragma once

#include "vector.h"

namespace maviseg {
namespace {

struct Float32Format {
  using Element = float;
  static Floats read(const Element* from) { return load(from); }
};

struct Bfloat16Format {
  using Element = uint16_t;
  static Floats read(const Element* from) {
    return (Floats)(__builtin_convertvector(load_as<HalfWords>(from), Words) << 16);
  }
};

struct Float16Format {
  using Element = uint16_t;
  static Floats read(const Element* from) {
    const Words half = __builtin_convertvector(load_as<HalfWords>(from), Words);
    const Ints magnitude = (Ints)(half & 0x7fff);
    const Ints normal = (magnitude << 13) + ((127 - 15) << 23);
    const Ints subnormal = (Ints)(__builtin_convertvector(magnitude, Floats) * 0x1p-24f);
    const Ints bits =
        (magnitude < 0x400 ? subnormal : normal) | ((magnitude >= 0x7c00) & 0x7f800000);
    return (Floats)((Words)bits | (half & 0x8000) << 16);
  }
};

template <class Format>
void average_steps(const void* row, Index length, Index steps, Index step_stride, float* out) {
  using Element = typename Format::Element;
  const Element* first = static_cast<const Element*>(row);
  const Floats weight = splat(1.0f / steps);
  Index k = 0;
  for (; k + kLanes <= length; k += kLanes) {
    Floats mean = Format::read(first + k) * weight;
    for (Index t = 1; t < steps; ++t) {
      mean = multiply_add(Format::read(first + t * step_stride + k), weight, mean);
    }
    store(out + k, mean);
  }
  if (k == length) return;
  Floats mean{};
  for (Index t = 0; t < steps; ++t) {
    Element tail[kLanes] = {};
    __builtin_memcpy(tail, first + t * step_stride + k, (length - k) * sizeof(Element));
    mean = multiply_add(Format::read(tail), weight, mean);
  }
  store(out + k, mean);
}

// Doubles can lie outside float's range, so they are divided by their peak before narrowing.
void average_double_steps(const double* row, Index length, Index steps, Index step_stride,
                          float* out) {
  int64_t peak_bits = 0;
  for (Index t = 0; t < steps; ++t) {
    for (Index k = 0; k < length; ++k) {
      peak_bits = larger(peak_bits, load_as<int64_t>(row + t * step_stride + k) & INT64_MAX);
    }
  }
  const double scale = 1 / larger(load_as<double>(&peak_bits), 1e-300);
  for (Index k = 0; k < length; ++k) {
    double sum = 0;
    for (Index t = 0; t < steps; ++t) sum += row[t * step_stride + k] * scale;
    out[k] = static_cast<float>(sum);
  }
}

inline float peak_magnitude(const float* row, Index length) {
  Ints peak{};
  for (Index k = 0; k < length; k += kLanes) peak = larger(peak, magnitude_bits(load(row + k)));
  const int32_t bits = largest_lane<int32_t>(peak);
  return load_as<float>(&bits);
}

// Sums runs of the row in float and the runs in double, so the error doesn't grow with length. Runs
// are short enough for the processor to overlap them.
inline double sum_of_squares(const float* row, Index length, float scale) {
  constexpr Index kRun = 16 * kLanes;
  double total = 0;
  for (Index first = 0; first < length; first += kRun) {
    Floats sum{};
    for (Index k = first; k < smaller(first + kRun, length); k += kLanes) {
      const Floats v = load(row + k) * scale;
      sum = multiply_add(v, v, sum);
    }
    total += sum_lanes<float>(sum);
  }
  return total;
}

int unit_row(const void* row, Dtype dtype, Index length, Index steps, Index step_stride,
             float* out) {
  switch (dtype) {
    case Dtype::kFloat16:
      average_steps<Float16Format>(row, length, steps, step_stride, out);
      break;
    case Dtype::kBfloat16:
      average_steps<Bfloat16Format>(row, length, steps, step_stride, out);
      break;
    case Dtype::kFloat32:
      average_steps<Float32Format>(row, length, steps, step_stride, out);
      break;
    case Dtype::kFloat64:
      average_double_steps(static_cast<const double*>(row), length, steps, step_stride, out);
      break;
  }
  const Index padded = (length + kMaxLanes - 1) / kMaxLanes * kMaxLanes;
  for (Index k = length; k < padded; ++k) out[k] = 0;

  const float peak = peak_magnitude(out, padded);
  if (!__builtin_isfinite(peak)) return -1;
  if (peak == 0) return 0;
  // A power of two keeps the squares in range and rounds nothing.
  const float range = peak > 0x1p40f ? 0x1p-80f : peak < 0x1p-40f ? 0x1p100f : 1.0f;
  const float inverse = static_cast<float>(1 / __builtin_sqrt(sum_of_squares(out, padded, range)));
  for (Index k = 0; k < padded; k += kLanes) store(out + k, load(out + k) * range * inverse);
  return 1;
}

}  // namespace
}  // namespace maviseg
