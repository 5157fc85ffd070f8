// One step of diffusion: the sparse product, the restart term and the blend in a single pass.
#pragma once

#include "vector.h"

namespace maviseg {
namespace {

template <int kVectors>
void diffuse_rows(const DiffuseStep& step, Index first_row, Index last_row) {
  constexpr Index kWidth = kVectors * kLanes;
  // Enough independent sums to hide the multiply-add's latency.
  constexpr int kChains = kVectors > 4 ? 1 : kVectors > 2 ? 2 : 4;
  const DiffuseStep s = step;
  for (Index row = first_row; row < last_row; ++row) {
    Floats sum[kChains][kVectors] = {};
    const auto add_edge = [&](Index edge, int chain) {
      const Floats weight = splat(s.matrix.values[edge]);
      const float* from = s.in + s.matrix.columns[edge] * kWidth;
      MAVISEG_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        sum[chain][v] = multiply_add(weight, load(from + v * kLanes), sum[chain][v]);
      }
    };
    Index edge = s.matrix.row_offsets[row];
    const Index end = s.matrix.row_offsets[row + 1];
    for (; edge + 4 <= end; edge += 4) {
      MAVISEG_UNROLL
      for (int i = 0; i < 4; ++i) add_edge(edge + i, i % kChains);
    }
    for (; edge < end; ++edge) add_edge(edge, 0);
    MAVISEG_UNROLL
    for (int v = 0; v < kVectors; ++v) {
      MAVISEG_UNROLL
      for (int chain = 1; chain < kChains; ++chain) sum[0][v] += sum[chain][v];
      const Index at = row * kWidth + v * kLanes;
      Floats rest = load(s.start + at) * s.restart;
      if (s.carry != 0) rest = multiply_add(load(s.out + at), splat(s.carry), rest);
      store(s.out + at, multiply_add(sum[0][v], splat(s.spread), rest));
    }
  }
}

template <int kVectors = kFieldPanel / kLanes>
void diffuse_step(const DiffuseStep& step, Index first_row, Index last_row) {
  if constexpr (kVectors > 1) {
    if (step.width < kVectors * kLanes)
      return diffuse_step<kVectors - 1>(step, first_row, last_row);
  }
  diffuse_rows<kVectors>(step, first_row, last_row);
}

}  // namespace
}  // namespace maviseg
