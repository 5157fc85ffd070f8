#include "knn/sketch.h"

#include <cmath>

namespace maviseg {

Sketch::Sketch(const Context& context, const Tokens& tokens, const Basis& basis)
    : kernels_(context.kernels),
      points_(tokens.points),
      embedding_(basis.size > 0 ? embed(context, points_, basis) : Embedding{}),
      length_(basis.size > 0 ? basis.size : points_.depth()),
      rows_(kernels_, Side::kRows, points_.count, length_),
      columns_(kernels_, Side::kColumns, points_.count, length_),
      scales_(blocks() * kTile, 0),
      squared_norms_(blocks() * kTile, INFINITY),
      errors_(blocks() * kTile, 0) {
  context.share_affine(points_.count, kGroup, [&](AffineRanges& groups) {
    Buffer<float> scratch(length_);
    Buffer<int16_t> group(kGroup * length_, 0);
    groups.drain([&](Index start, Index last) {
      for (Index token = start; token < last; ++token) {
        const Rounding rounding =
            round_token(token, scratch.data(), group.at((token - start) * length_));
        if (!tokens.nonzero[token]) continue;
        scales_[token] = std::sqrt(2.0f) * rounding.step;
        // Shrunk by more than the dozen float roundings in |a|^2 + |b|^2 - 2 a.b can add.
        squared_norms_[token] = rounding.squared_norm * (1 - 0x1p-19f);
        errors_[token] = rounding.error + (embedding_.size > 0 ? embedding_.errors[token] : 0);
      }
      rows_.store_group(start, group.data());
      columns_.store_group(start, group.data());
    });
  });
}

Rounding Sketch::round_token(Index token, float* scratch, int16_t* integers) const {
  const float* row = scratch;
  if (embedding_.size > 0) {
    row = embedding_.values.at(token * length_);
  } else {
    for (Index s = 0; s < points_.slices; ++s) {
      std::copy_n(points_.row(s, token), points_.width, scratch + s * points_.width);
    }
  }
  return kernels_.round_row(row, length_, rows_.limit(), integers);
}

void Sketch::Tile::bound_row(Index i, Index token, Index column_block) {
  sketch_.kernels_.lower_bounds(dots_.row(i), sketch_.terms_at(token),
                                sketch_.terms_at(column_block * kTile), kTile, row(i));
}

void Sketch::Tile::compute(Index row_block, Index column_block) {
  const bool diagonal = row_block == column_block;
  dots_.compute(sketch_.rows_, row_block, sketch_.columns_, column_block, diagonal);
  for (Index i = 0; i < sketch_.rows_in(row_block); ++i) {
    bound_row(i, row_block * kTile + i, column_block);
    if (diagonal) std::fill_n(row(i), i + 1, INFINITY);
  }
}

void Sketch::Tile::choose_rows(const int32_t* tokens, Index count) {
  const Index length = sketch_.length_;
  chosen_.assign(tokens, tokens + count);
  chosen_rows_.emplace(sketch_.kernels_, Side::kRows, count, length);
  Buffer<float> scratch(length);
  Buffer<int16_t> group(kGroup * length, 0);
  for (Index i = 0; i < count; ++i) {
    sketch_.round_token(tokens[i], scratch.data(), group.at(i % kGroup * length));
    if ((i + 1) % kGroup == 0 || i + 1 == count)
      chosen_rows_->store_group(i - i % kGroup, group.data());
  }
}

void Sketch::Tile::compute_chosen(Index column_block) {
  dots_.compute(*chosen_rows_, 0, sketch_.columns_, column_block, false);
  for (size_t i = 0; i < chosen_.size(); ++i) bound_row(i, chosen_[i], column_block);
}

}  // namespace maviseg
