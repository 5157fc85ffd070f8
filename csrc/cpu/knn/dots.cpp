#include "knn/dots.h"

#include <cstring>

namespace maviseg {

DotOperand::DotOperand(const Context& context, Side side, const Selection& selection, Unit unit)
    : kernels_(context.kernels),
      unit_(unit),
      slices_(unit == Unit::kMatrix ? 1 : selection.rows.slices),
      pairs_((unit == Unit::kMatrix ? round_up(selection.rows.depth(), kUnitChannels)
                                    : selection.rows.width) /
             2),
      count_(selection.count),
      start_(reinterpret_cast<const int32_t*>(selection.rows.integers.data())) {
  const bool all_in_order = !selection.chosen && count_ == selection.rows.count;
  if (unit == Unit::kVector && side == Side::kRows && all_in_order) return;
  count_ = round_up(count_, kMaxPanel);
  copy_ = Buffer<int32_t>(offset(slices_, 0));
  start_ = copy_.data();
  unit == Unit::kMatrix ? copy_bytes(context, side, selection)
                        : copy_slices(context, side, selection);
}

void DotOperand::copy_slices(const Context& context, Side side, const Selection& selection) {
  const Rows& rows = selection.rows;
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

void DotOperand::copy_bytes(const Context& context, Side side, const Selection& selection) {
  const Rows& rows = selection.rows;
  const Index channels = 2 * pairs_;
  context.share(count_, kUnitRows, [&](Ranges& ranges) {
    const Buffer<int16_t> group(kUnitRows * channels);
    ranges.drain([&](Index first, Index) {
      for (Index i = 0; i < kUnitRows; ++i) {
        int16_t *row = group.at(i * channels), *end = row;
        for (Index s = 0; s < rows.slices && first + i < selection.count; ++s) {
          end = std::copy_n(rows.slice(s, selection[first + i]).integers, rows.width, end);
        }
        std::fill(end, row + channels, 0);
      }
      kernels_.split_bytes(group.data(), channels, side == Side::kColumns,
                           reinterpret_cast<int16_t*>(copy_.at(offset(0, first))));
    });
  });
}

void DotOperand::multiply(Index top, Index rows, const DotOperand& columns, Index left, Index width,
                          bool upper_only, float* out, Index stride) const {
  const Index panel = 2 * kernels_.lanes;
  const Index height = std::min(rows, count_ - top);
  width = std::min(width, columns.count_ - left);
  if (unit_ == Unit::kMatrix) {
    return kernels_.multiply_bytes(
        {height, width, 2 * pairs_, reinterpret_cast<const int16_t*>(at(0, top)),
         reinterpret_cast<const int16_t*>(columns.at(0, left)), out, stride, upper_only});
  }
  for (Index s = 0; s < slices_; ++s) {
    kernels_.multiply_pairs({height, width, pairs_, at(s, top), pairs_, 1, columns.at(s, left),
                             pairs_ * panel, panel, out, stride, s > 0, upper_only,
                             s + 1 < slices_ ? columns.at(s + 1, left) : nullptr});
  }
}

Buffer<float> project(const Context& context, const Selection& rows, const Selection& onto,
                      Index columns) {
  // Each row meets too few others to repay laying it out for a matrix unit.
  const DotOperand left(context, Side::kRows, rows, Unit::kVector);
  const DotOperand right(context, Side::kColumns, onto, Unit::kVector);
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
