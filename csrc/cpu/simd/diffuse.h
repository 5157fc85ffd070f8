// One step of diffusion: the sparse product, the restart term and the blend in a single pass.
#pragma once

#include "vector.h"

namespace maviseg {
namespace {

constexpr bool kLittleEndian = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__;

template <int kVectors>
void diffuse_rows(const DiffuseStep& step, Index first_row, Index last_row) {
  constexpr Index kWidth = kVectors * kLanes;
  // Enough independent sums to hide the multiply-add's latency.
  constexpr int kChains = kVectors > 4 ? 1 : kVectors > 2 ? 2 : 4;
  constexpr Index kColumnBytes = kWidth * sizeof(float) / kColumnScale;
  const DiffuseStep s = step;
  for (Index row = first_row; row < last_row; ++row) {
    Floats sum[kChains][kVectors] = {};
    const Index first = s.matrix.row_offsets[row];
    const float* end = s.matrix.values + s.matrix.row_offsets[row + 1];
    const int32_t* columns = s.matrix.columns + first;
    for (const float* values = s.matrix.values + first; values < end;
         values += kEntryGroup, columns += kEntryGroup) {
#if defined(__AVX512F__)
      // GCC would go back to an index, which splits each multiply-add in two on Intel's cores.
      asm("" : "+r"(values));
#endif
      // Loads are what limits this loop, so the weights and columns share theirs.
      Floats weights[kEntryGroup];
      splat_four(values, weights);
      MAVISEG_UNROLL
      for (int i = 0; i < kEntryGroup; ++i) {
        const uint64_t two = load_as<uint64_t>(columns + i / 2 * 2);
        const Index column = (i % 2 == kLittleEndian ? two >> 32 : two) & UINT32_MAX;
        const char* from = reinterpret_cast<const char*>(s.in) + column * kColumnBytes;
        MAVISEG_UNROLL
        for (int v = 0; v < kVectors; ++v) {
          Floats& chain = sum[i % kChains][v];
          // A weight that is used once is the better operand to take from memory.
          const Floats term = kVectors == 1 ? in_register<Floats>(from)
                                            : load_as<Floats>(from + v * sizeof(Floats));
          chain = multiply_add(weights[i], term, chain);
        }
      }
    }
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
