#include "knn/sketch.h"

namespace maviseg {

Sketch::Sketch(const Context& context, const Selection& selection, const bool* searched)
    : kernels_(context.kernels),
      selection_(selection),
      rows_(context, Side::kRows, selection, unit_for(kernels_, selection.rows)),
      columns_(context, Side::kColumns, selection, unit_for(kernels_, selection.rows)),
      scales_(blocks() * kTile, 0),
      squared_norms_(blocks() * kTile, INFINITY),
      errors_(blocks() * kTile, 0) {
  for (Index place = 0; place < count(); ++place) {
    if (!searched[token(place)]) continue;
    const Rounding& rounding = selection.rounding(place);
    scales_[place] = std::sqrt(2.0f) * rounding.step;
    squared_norms_[place] = rounding.squared_norm * (1 - selection.rows.slack);
    errors_[place] = rounding.error;
  }
}

void Sketch::bound_tile(Index block, const Sketch& columns, Index column_block, float* tile) const {
  const bool diagonal = this == &columns && block == column_block;
  const Index height = rows_in(block), width = round_up(columns.rows_in(column_block), kMaxLanes);
  rows_.multiply(block * kTile, kTile, columns.columns_, column_block * kTile, kTile, diagonal,
                 tile, kTile);
  for (Index i = 0; i < height; ++i) {
    float* row = tile + i * kTile;
    const Index skipped = diagonal ? i - i % kMaxLanes : 0;
    kernels_.lower_bounds(terms_at(block * kTile + i),
                          columns.terms_at(column_block * kTile + skipped), width - skipped,
                          row + skipped);
    if (diagonal) std::fill_n(row, i + 1, INFINITY);
    std::fill(row + width, row + kTile, INFINITY);
  }
  std::fill(tile + height * kTile, tile + kTile * kTile, INFINITY);
}

void Sketch::for_each_row(const Context& context, const Sketch& columns,
                          const std::function<void(Index, const float*)>& use) const {
  const Index width = round_up(columns.count(), kMaxPanel), stride = width + kMaxLanes;
  std::vector<int32_t> column_of(source().count, width);
  for (Index place = 0; place < columns.count(); ++place) column_of[columns.token(place)] = place;
  context.share(count(), kStrip, [&](Ranges& ranges) {
    const Buffer<float> strip(kStrip * stride);
    ranges.drain([&](Index first, Index last) {
      for (Index left = 0; left < width; left += kTile) {
        multiply(first, kStrip, columns, left, kTile, strip.at(left), stride);
      }
      for (Index place = first; place < last; ++place) {
        float* row = strip.at((place - first) * stride);
        kernels_.lower_bounds(terms_at(place), columns.terms_at(0), width, row);
        row[column_of[token(place)]] = INFINITY;
        use(place, row);
      }
    });
  });
}

}  // namespace maviseg
