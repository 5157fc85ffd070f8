// The coarse grid on which the edge filter's mean-field steps run.
#pragma once

#include "runtime/buffer.h"
#include "upsample/upsample.h"

namespace maviseg {

// Planes of cells inside a border that repeats their edge, so that neighbours need no checks.
template <class T>
class BorderedPlanes {
 public:
  BorderedPlanes(Index count, Index rows, Index columns, Index border)
      : count(count),
        rows(rows),
        columns(columns),
        border(border),
        stride(round_up(columns, kMaxLanes) + 2 * border),
        // An odd number of cache lines keeps the planes out of each other's cache sets.
        plane(round_up((rows + 2 * border) * stride, 2 * kMaxLanes) + kMaxLanes),
        values_(count * plane) {}

  T* row(Index y, Index k = 0) const {
    return values_.at(k * plane + (y + border) * stride + border);
  }

  // Call it once row y of every plane is written.
  void extend(Index y) const {
    for (Index k = 0; k < count; ++k) {
      T* own = row(y, k);
      std::fill(own - border, own, own[0]);
      std::fill(own + columns, own - border + stride, own[columns - 1]);
      for (Index step = 1; step <= border; ++step) {
        if (y == 0) std::copy_n(own - border, stride, row(-step, k) - border);
        if (y == rows - 1) std::copy_n(own - border, stride, row(y + step, k) - border);
      }
    }
  }

  const Index count, rows, columns, border, stride, plane;

 private:
  Buffer<T> values_;
};

// A cell has a slot for each class that contends in it, in the order of their labels.
struct Cells {
  BorderedPlanes<float> colours, beliefs;
  BorderedPlanes<int32_t> contenders, winners;
};

Cells settle_cells(const Context& context, const ScorePlanes& scores, const Photograph& photograph,
                   const ReadoutPlan& plan, const EdgeFilter& filter);

}  // namespace maviseg
