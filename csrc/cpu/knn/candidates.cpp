#include "knn/candidates.h"

#include <cmath>
#include <mutex>

namespace maviseg {

Candidates::Candidates(const Context& context, const Sketch& sketch, Index tokens, Index length)
    : kernels_(context.kernels),
      tokens_(tokens),
      length_(length),
      crowded_(length + length / 2),
      capacity_(round_up(std::min(crowded_ + kTile, tokens), kMaxLanes) + kMaxLanes),
      bounds_(tokens * capacity_),
      cutoffs_(tokens, INFINITY),
      partners_(tokens * capacity_),
      counts_(tokens, 0) {
  const Index blocks = sketch.blocks();
  std::vector<std::mutex> locks(blocks);
  context.share(blocks * (blocks + 1) / 2, 1, [&](Ranges& tiles) {
    BoundTile tile;
    Buffer<float> strip(8 * kTile);
    // Tiles go diagonal by diagonal. Tokens close in the image tend to be close in features, so
    // the cutoffs fall early.
    Index diagonal = 0, diagonal_start = 0;
    tiles.drain([&](Index number, Index) {
      while (number >= diagonal_start + blocks - diagonal) diagonal_start += blocks - diagonal++;
      const Index row_block = number - diagonal_start, column_block = row_block + diagonal;
      const Index first_row = row_block * kTile, rows = sketch.rows_in(row_block);
      const Index first_column = column_block * kTile, columns = sketch.rows_in(column_block);
      tile.compute(sketch, row_block, sketch, column_block);
      {
        const std::lock_guard<std::mutex> lock(locks[row_block]);
        for (Index i = 0; i < rows; ++i) offer(first_row + i, tile.row(i), first_column, columns);
      }
      const std::lock_guard<std::mutex> lock(locks[column_block]);
      for (Index j = 0; j < columns; ++j) {
        if (j % 8 == 0) kernels_.transpose(tile.row(0) + j, kTile, 8, kTile, strip.data(), kTile);
        offer(first_column + j, strip.at(j % 8 * kTile), first_row, rows);
      }
    });
  });
}

void Candidates::offer(Index token, const float* offered, Index first_partner, Index count) {
  float* bounds = bounds_.at(token * capacity_);
  int32_t* partners = partners_.at(token * capacity_);
  // Lists are far apart, and tokens come in order: fetch the end of one that is due soon.
  if (const Index due = token + 4; due < tokens_ && due % kTile >= 4) {
    for (const Index ahead : {0, 16}) {
      __builtin_prefetch(bounds_.at(due * capacity_ + counts_[due] + ahead), 1);
      __builtin_prefetch(partners_.at(due * capacity_ + counts_[due] + ahead), 1);
    }
  }
  float& cutoff = cutoffs_[token];
  Index held = counts_[token];
  held += kernels_.keep_below(offered, nullptr, static_cast<int32_t>(first_partner), count, cutoff,
                              bounds + held, partners + held);
  if (held > crowded_) {
    cutoff = kernels_.threshold_for(bounds, held, length_, length_ + length_ / 6, cutoff);
    held = kernels_.keep_below(bounds, partners, 0, held, cutoff, bounds, partners);
  }
  counts_[token] = static_cast<int32_t>(held);
}

}  // namespace maviseg
