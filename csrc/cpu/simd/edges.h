// The arithmetic of one row of the graph.
#pragma once

#include "exponential.h"

namespace maviseg {
namespace {

using Doubles = Vector<double>;
using HalfFloats = VectorOf<float, MAVISEG_VECTOR_BYTES / 2>::type;

double weigh_edges(const float* distances, double own, Index count, double* weights) {
  const Doubles lanes = __builtin_convertvector(
      load_as<VectorOf<int32_t, sizeof(HalfFloats)>::type>(kLaneNumbers), Doubles);
  Doubles sum{};
  for (Index i = 0; i < count; i += kLanes / 2) {
    const Doubles distance = __builtin_convertvector(load_as<HalfFloats>(distances + i), Doubles);
    const Doubles weight = exponential(-distance * distance * (own * load(weights + i)));
    store(weights + i, weight);
    sum += lanes < static_cast<double>(count - i) ? weight : Doubles{};
  }
  return sum_lanes<double>(sum);
}

void scale_edges(const double* weights, double own, const double* scales, Index count,
                 float* values) {
  for (Index i = 0; i < count; i += kLanes / 2) {
    const Doubles value = load(weights + i) * own * load(scales + i);
    store(values + i, __builtin_convertvector(value < 0x1p-126 ? Doubles{} : value, HalfFloats));
  }
}

}  // namespace
}  // namespace maviseg
