#include "knn/dots.h"

#include <cstring>

namespace maviseg {

DotOperand::DotOperand(const Context& context, Side side, const Selection& selection)
    : kernels_(context.kernels),
      slices_(selection.rows.slices),
      pairs_(round_up(selection.rows.width / 2, kernels_.split_bytes ? kByteBlock : 1)),
      count_(selection.count),
      start_(reinterpret_cast<const int32_t*>(selection.rows.integers.data())) {
  const Rows& rows = selection.rows;
  if (side == Side::kRows && !selection.chosen && count_ == rows.count && !kernels_.split_bytes) {
    return;
  }
  count_ = round_up(count_, kMaxPanel);
  copy_ = Buffer<int32_t>(offset(slices_, 0));
  start_ = copy_.data();
  const Index panel = context.panel(), length = 2 * pairs_;
  context.share(count_, kMaxPanel * divide_up(8, slices_), [&](Ranges& ranges) {
    const Buffer<int16_t> group(panel * length);
    const auto store_panel = [&](Index s, Index first) {
      for (Index i = 0; i < panel; ++i) {
        int16_t *row = group.at(i * length), *end = row;
        if (first + i < selection.count) {
          end = std::copy_n(rows.slice(s, selection[first + i]).integers, rows.width, row);
        }
        std::fill(end, row + length, 0);
        if (kernels_.split_bytes) kernels_.split_bytes(row, pairs_);
      }
      int32_t* to = copy_.at(offset(s, first));
      if (side == Side::kRows) {
        std::memcpy(to, group.data(), panel * pairs_ * sizeof(int32_t));
      } else {
        kernels_.transpose(group.data(), panel, pairs_, pairs_, to, panel);
      }
    };
    ranges.drain([&](Index first, Index last) {
      for (Index s = 0; s < slices_; ++s) {
        for (Index place = first; place < last; place += panel) store_panel(s, place);
      }
    });
  });
}

void DotOperand::multiply(Index top, Index rows, const DotOperand& columns, Index left, Index width,
                          bool upper_only, float* out, Index stride) const {
  const Index panel = 2 * kernels_.lanes;
  const Index height = std::min(rows, count_ - top);
  width = std::min(width, columns.count_ - left);
  for (Index s = 0; s < slices_; ++s) {
    kernels_.multiply_pairs({height, width, pairs_, at(s, top), pairs_, 1, columns.at(s, left),
                             pairs_ * panel, panel, out, stride, s > 0, upper_only,
                             s + 1 < slices_ ? columns.at(s + 1, left) : nullptr});
  }
}

Buffer<float> project(const Context& context, const Selection& rows, const Selection& onto,
                      Index columns) {
  const DotOperand left(context, Side::kRows, rows), right(context, Side::kColumns, onto);
  Buffer<float> out(round_up(rows.count, kMaxPanel) * columns), steps(onto.count);
  for (Index j = 0; j < onto.count; ++j) steps[j] = onto.rounding(j).step;
  const Index grain = std::min(round_up(divide_up(rows.count, context.threads), kMaxPanel), kTile);
  context.for_ranges(rows.count, grain, [&](Index first, Index last) {
    for (Index j = 0; j < onto.count; j += kTile) {
      left.multiply(first, grain, right, j, kTile, false, out.at(first * columns + j), columns);
    }
    for (Index i = first; i < last; ++i) {
      float* dots = out.at(i * columns);
      const float step = rows.rounding(i).step;
      for (Index j = 0; j < onto.count; ++j) dots[j] *= step * steps[j];
      std::fill(dots + onto.count, dots + columns, 0.0f);
    }
  });
  return out;
}

}  // namespace maviseg
