#include "knn/sketch.h"

#include <cmath>

namespace maviseg {

Sketch::Sketch(const Context& context, const Tokens& tokens, const Embedding& embedding,
               std::vector<int32_t> chosen)
    : kernels_(context.kernels),
      chosen_(std::move(chosen)),
      count_(chosen_.size()),
      length_(embedding.size > 0 ? embedding.size : tokens.points.depth()),
      rows_(kernels_, Side::kRows, count_, length_),
      columns_(kernels_, Side::kColumns, count_, length_),
      scales_(blocks() * kTile, 0),
      squared_norms_(blocks() * kTile, INFINITY),
      errors_(blocks() * kTile, 0) {
  const Points& points = tokens.points;
  context.share_affine(count_, kGroup, [&](AffineRanges& groups) {
    Buffer<float> whole(length_);
    Buffer<int16_t> group(kGroup * length_, 0);
    const auto row_of = [&](Index token) {
      if (embedding.size > 0) return embedding.values.at(token * length_);
      for (Index s = 0; s < points.slices; ++s) {
        std::copy_n(points.row(s, token), points.width, whole.at(s * points.width));
      }
      return whole.data();
    };
    groups.drain([&](Index start, Index last) {
      for (Index place = start; place < last; ++place) {
        const int32_t token = chosen_[place];
        const Rounding rounding = kernels_.round_row(row_of(token), length_, rows_.limit(),
                                                     group.at((place - start) * length_));
        if (!tokens.nonzero[token]) continue;
        scales_[place] = std::sqrt(2.0f) * rounding.step;
        // Shrunk by more than the dozen float roundings in |a|^2 + |b|^2 - 2 a.b can add.
        squared_norms_[place] = rounding.squared_norm * (1 - 0x1p-19f);
        errors_[place] = rounding.error + (embedding.size > 0 ? embedding.errors[token] : 0);
      }
      rows_.store_group(start, group.data());
      columns_.store_group(start, group.data());
    });
  });
}

void BoundTile::compute(const Sketch& rows, Index row_block, const Sketch& columns,
                        Index column_block) {
  const bool diagonal = &rows == &columns && row_block == column_block;
  dots_.compute(rows.rows_, row_block, columns.columns_, column_block, diagonal);
  for (Index i = 0; i < rows.rows_in(row_block); ++i) {
    rows.kernels_.lower_bounds(dots_.row(i), rows.terms_at(row_block * kTile + i),
                               columns.terms_at(column_block * kTile), kTile, row(i));
    if (diagonal) std::fill_n(row(i), i + 1, INFINITY);
  }
}

}  // namespace maviseg
