// One step of diffusion: the sparse product, the restart term and the blend in a single pass.
#pragma once

#include "vector.h"

namespace maviseg {
namespace {

constexpr bool kLittleEndian = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__;
// Vectors of concepts in the widest panel, and how many of them leave four sums each in registers.
constexpr int kFieldVectors = kLanes == kMaxLanes ? 5 : 32 / kLanes;
constexpr int kVectorsAtOnce = kLanes == kMaxLanes ? 5 : 2;

// Vectors [kFirst, kFirst + kCount) of rows that have kVectors. No sum's order depends on these.
template <int kVectors, int kFirst, int kCount>
struct FieldPiece {
  const DiffuseStep& s;

  const char* row_at(Index column) const {
    constexpr Index kColumnBytes = kVectors * sizeof(Floats) / kColumnScale;
    return reinterpret_cast<const char*>(s.in + kFirst * kLanes) + column * kColumnBytes;
  }

  void finish(Index row, int v, Floats sum) const {
    const Index at = (row * kVectors + kFirst + v) * kLanes;
    Floats rest = load(s.start + at) * s.restart;
    if (s.carry != 0) rest = multiply_add(load(s.out + at), splat(s.carry), rest);
    store(s.out + at, multiply_add(sum, splat(s.spread), rest));
  }

  using Sums = Floats[kGroupRows][kCount];

  // Each row of the field that is loaded serves the whole group.
  void add_column(const RowGroup& group, Index number, Sums& sum) const {
    const float* values = s.matrix.values + group.first_value + number * kGroupRows;
    const char* row = row_at(uint32_t(s.matrix.columns[group.first_column + number]));
    Floats terms[kCount];
    MAVISEG_UNROLL
    for (int v = 0; v < kCount; ++v) terms[v] = in_register<Floats>(row + v * sizeof(Floats));
    MAVISEG_UNROLL
    for (int r = 0; r < kGroupRows; ++r) {
      const Floats weight = splat(values[r]);
      MAVISEG_UNROLL
      for (int v = 0; v < kCount; ++v) sum[r][v] = multiply_add(weight, terms[v], sum[r][v]);
    }
  }

  void shared_columns(const RowGroup& group, Index first_row, Sums& sum, Index done) const {
    _Pragma("GCC unroll 2") for (Index i = done; i < group.shared; ++i) add_column(group, i, sum);
    MAVISEG_UNROLL
    for (int r = 0; r < kGroupRows; ++r) {
      MAVISEG_UNROLL
      for (int v = 0; v < kCount; ++v) finish(first_row + r, v, sum[r][v]);
    }
  }

  // With a single vector, one group's four sums would wait for their own multiply-adds.
  void two_groups(const RowGroup* groups, Index first_row) const {
    Sums first = {}, second = {};
    const Index both = smaller(groups[0].shared, groups[1].shared);
    for (Index i = 0; i < both; ++i)
      add_column(groups[0], i, first), add_column(groups[1], i, second);
    shared_columns(groups[0], first_row, first, both);
    shared_columns(groups[1], first_row + kGroupRows, second, both);
  }

  void own_columns(const RowGroup& group, Index first_row) const {
    const float* values = s.matrix.values + group.first_value;
    const int32_t* columns = s.matrix.columns + group.first_column;
    _Pragma("GCC unroll 1") for (int r = 0; r < kGroupRows; ++r) {
      // Enough independent sums to hide the multiply-add's latency.
      Floats sum[kEntryGroup][kCount] = {};
      for (const float* end = values + group.own[r]; values < end;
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
          const char* from = row_at((i % 2 == kLittleEndian ? two >> 32 : two) & UINT32_MAX);
          MAVISEG_UNROLL
          for (int v = 0; v < kCount; ++v) {
            // A weight that is used once is the better operand to take from memory.
            const Floats term = kCount == 1 ? in_register<Floats>(from)
                                            : load_as<Floats>(from + v * sizeof(Floats));
            sum[i][v] = multiply_add(weights[i], term, sum[i][v]);
          }
        }
      }
      MAVISEG_UNROLL
      for (int v = 0; v < kCount; ++v) {
        finish(first_row + r, v, (sum[0][v] + sum[1][v]) + (sum[2][v] + sum[3][v]));
      }
    }
  }
};

template <int kVectors, int kFirst = 0>
inline void diffuse_group(const DiffuseStep& step, Index number) {
  constexpr int kCount = kVectors - kFirst < kVectorsAtOnce ? kVectors - kFirst : kVectorsAtOnce;
  const FieldPiece<kVectors, kFirst, kCount> piece{step};
  if (const RowGroup& group = step.matrix.groups[number]; group.shared > 0) {
    Floats sum[kGroupRows][kCount] = {};
    piece.shared_columns(group, number * kGroupRows, sum, 0);
  } else {
    piece.own_columns(group, number * kGroupRows);
  }
  if constexpr (kFirst + kCount < kVectors) diffuse_group<kVectors, kFirst + kCount>(step, number);
}

template <int kVectors = kFieldVectors>
__attribute__((noinline, flatten)) void diffuse_step(const DiffuseStep& step, Index first_row,
                                                     Index last_row) {
  if constexpr (kVectors > 1) {
    if (step.width < kVectors * kLanes)
      return diffuse_step<kVectors - 1>(step, first_row, last_row);
  }
  const DiffuseStep copy = step;  // which no store can be taken to change
  for (Index number = first_row / kGroupRows, end = last_row / kGroupRows; number < end; ++number) {
    const RowGroup* groups = copy.matrix.groups + number;
    if (kVectors == 1 && number + 1 < end && groups[0].shared > 0 && groups[1].shared > 0) {
      FieldPiece<kVectors, 0, 1>{copy}.two_groups(groups, number++ * kGroupRows);
    } else {
      diffuse_group<kVectors>(copy, number);
    }
  }
}

}  // namespace
}  // namespace maviseg
