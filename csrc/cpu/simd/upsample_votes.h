// The pixels' labels from the cells' votes, and their probabilities.
#pragma once

#include "exponential.h"
#include "upsample_sources.h"

namespace maviseg {
namespace {

// No class but a pixel's label gets more than this share of the label's probability. So rounding
// never makes a tie, and the argmax is exact.
constexpr float kJustUnderOne = 1 - 0x1p-22f;

// No lane may be negative.
inline bool any_set(Ints v) { return mask_below(Floats{}, __builtin_convertvector(v, Floats)); }

template <class T>
inline Corners<T> cells_around(const CellMap& cells, const Columns& columns, Index y,
                               const T* plane) {
  const Index stride = cells.layout.stride;
  return columns.corners(plane + cells.down.before[y] * stride,
                         plane + cells.down.after[y] * stride);
}

inline Columns cell_columns(const CellMap& cells, Index x) {
  return {cells.across, x, (cells.across.sources + kMaxLanes - 1) / kMaxLanes * kMaxLanes};
}

// The least label above `previous` among these, or kNoLabel.
inline int32_t next_label(const Ints* labels, Index count, int32_t previous) {
  // Those that are too low wrap around to the top.
  const uint32_t floor = previous + 1;
  Words least = splat(kNoLabel - floor);
  for (Index i = 0; i < count; ++i) least = smaller(least, (Words)labels[i] - floor);
  return floor +
         fold<uint32_t, MAVISEG_VECTOR_BYTES>(least, [](auto a, auto b) { return smaller(a, b); });
}

// Any class's values at the pixels of a tile.
class TileValues {
 public:
  TileValues(const PixelValues& values, const Tile& tile)
      : values_(values),
        tile_(tile),
        tokens_(values.own ? Columns(values.own->across, tile.x, values.own->across.sources)
                           : cell_columns(*values.cells, tile.x)) {
    if (!values.cells) return;
    const CellMap& cells = *values.cells;
    const Columns columns = cell_columns(cells, tile.x);
    const Index y = tile.band.first, plane = cells.layout.plane;
    for (Index slot = 0; slot < cells.layout.slots; ++slot) {
      store(contenders_ + 4 * slot,
            cells_around(cells, columns, y, cells.contenders + slot * plane));
      beliefs_[slot] = cells_around(cells, columns, y, cells.beliefs + slot * plane);
    }
    weigh_corners(cells, columns);
  }

  // The least label above `previous` that contends in any of the tile's cells, or kNoLabel.
  int32_t next_contender(int32_t previous) const {
    return next_label(contenders_, values_.cells ? 4 * values_.cells->layout.slots : 0, previous);
  }

  // Calls use(row, values) for each row. `voted` may be false if k contends in none of the cells.
  template <class Use>
  void of(int32_t k, Use use, bool voted = true) const {
    if (!voted || !values_.cells) return with_own_scores(k, use);
    Floats votes[4] = {};
    for (Index slot = 0; slot < values_.cells->layout.slots; ++slot) {
      MAVISEG_UNROLL
      for (Index i = 0; i < 4; ++i)
        votes[i] = contenders_[4 * slot + i] == k ? beliefs_[slot].at[i] : votes[i];
    }
    with_own_scores(k, [&](Index row, Floats value) {
      MAVISEG_UNROLL
      for (Index i = 0; i < 4; ++i) value = multiply_add(weights_[row].at[i], votes[i], value);
      use(row, value);
    });
  }

 private:
  // They are 0 if the pixels have none.
  template <class Use>
  __attribute__((always_inline)) void with_own_scores(int32_t k, Use use) const {
    const Index first = tile_.band.first, rows = tile_.band.rows;
    if (!values_.own) {
      for (Index row = 0; row < rows; ++row) use(row, Floats{});
      return;
    }
    const int32_t* before = values_.own->down.before + first;
    const float* downward = values_.own->down.share + first;
    for (Index row = 0; row < rows;) {
      const Line line(scores_around(*values_.own, tokens_, first + row, k), tokens_.rightward);
      for (const int32_t above = before[row]; row < rows && before[row] == above; ++row)
        use(row, line.at(splat(downward[row])));
    }
  }

  // Bilinear shares over unlikeness, scaled to sum to the pull. A common denominator spares four
  // divisions.
  void weigh_corners(const CellMap& cells, const Columns& columns) {
    const Index first = tile_.band.first, plane = cells.layout.plane;
    const Corners<float> red = cells_around(cells, columns, first, cells.colours),
                         green = cells_around(cells, columns, first, cells.colours + plane),
                         blue = cells_around(cells, columns, first, cells.colours + 2 * plane);
    const Floats right = columns.rightward, left = 1 - right;
    for (Index row = 0; row < tile_.band.rows; ++row) {
      const Colours own = colours_of(cells.photograph, tile_.width, tile_.x, first + row);
      Floats unlike[4];
      MAVISEG_UNROLL
      for (Index i = 0; i < 4; ++i) {
        unlike[i] = unlikeness(own.red - red.at[i], own.green - green.at[i], own.blue - blue.at[i],
                               cells.contrast);
      }
      const float downward = cells.down.share[first + row];
      const Floats up = (1 - downward) * unlike[2] * unlike[3],
                   down = downward * unlike[0] * unlike[1];
      const Floats weights[4] = {up * left * unlike[1], up * right * unlike[0],
                                 down * left * unlike[3], down * right * unlike[2]};
      const Floats scale = values_.pull / ((weights[0] + weights[1]) + (weights[2] + weights[3]));
      MAVISEG_UNROLL
      for (Index i = 0; i < 4; ++i) weights_[row].at[i] = weights[i] * scale;
    }
  }

  const PixelValues& values_;
  const Tile& tile_;
  const Columns tokens_;  // unused if the pixels have no scores of their own
  Ints contenders_[4 * kContenders];
  Corners<float> beliefs_[kContenders], weights_[kTallestBand];
};

// A class with no vote can win only where it leads by its own score, so the candidates are the
// cells' contenders and those leaders.
inline void settle_contest(const PixelValues& values, const Tile& tile, const Ints* leaders,
                           Index leader_rows, Ints* __restrict winners) {
  const TileValues of_tile(values, tile);
  Floats best[kTallestBand];
  int32_t contender = of_tile.next_contender(-1), leader = next_label(leaders, leader_rows, -1);
  for (Index row = 0; row < tile.band.rows; ++row)
    best[row] = splat(-__builtin_inff()), winners[row] = splat(contender);
  for (int32_t k; (k = smaller(contender, leader)) != kNoLabel;) {
    const auto compete = [&](Index row, Floats value) {
      winners[row] = value > best[row] ? splat(k) : winners[row];
      best[row] = larger(value, best[row]);
    };
    of_tile.of(k, compete, k == contender);
    if (k == contender) contender = of_tile.next_contender(k);
    if (k == leader) leader = next_label(leaders, leader_rows, k);
  }
}

template <class Label>
void label_band(const PixelValues& values, Band band, Label* labels) {
  const CellMap& cells = *values.cells;
  const Index leader_rows = values.own ? band.rows : 0;
  for (Tile tile{band, 0, values.width}; tile.x < tile.width; tile.x += kLanes) {
    const Corners<int32_t> winners =
        cells_around(cells, cell_columns(cells, tile.x), band.first, cells.winners);
    Ints leaders[kTallestBand], dissent{};
    for (const Ints winner : winners.at) dissent |= winner ^ winners.at[0];
    for (Index row = 0; row < leader_rows; ++row)
      dissent |= (leaders[row] = tile.read(labels, row)) ^ winners.at[0];
    if (any_set(dissent)) {
      Ints settled[kTallestBand];
      settle_contest(values, tile, leaders, leader_rows, settled);
      for (Index row = 0; row < band.rows; ++row) tile.write(labels, row, settled[row]);
    } else {
      for (Index row = leader_rows; row < band.rows; ++row) tile.write(labels, row, winners.at[0]);
    }
  }
}

void label_by_votes(const PixelValues& values, Band band, Labels labels) {
  with_type(labels, [&](auto* plane) { label_band(values, band, plane); });
}

// With scores of their own the pixels take the softmax of their values. Votes already sum to 1.
void write_probabilities(const PixelValues& values, Band band, Labels labels,
                         const int32_t* classes, Index count, float* planes) {
  for (Tile tile{band, 0, values.width}; tile.x < tile.width; tile.x += kLanes) {
    const TileValues of_tile(values, tile);
    Ints winners[kTallestBand];
    Floats best[kTallestBand], top[kTallestBand];
    with_type(labels, [&](const auto* plane) {
      for (Index row = 0; row < band.rows; ++row)
        winners[row] = tile.read(plane, row), best[row] = top[row] = Floats{};
    });
    for (int32_t k = -1; (k = next_label(winners, band.rows, k)) != kNoLabel;) {
      of_tile.of(k, [&](Index row, Floats v) { best[row] = winners[row] == k ? v : best[row]; });
    }
    const auto odds = [&](Index row, Floats value) {
      return exponential(smaller(value - best[row], Floats{}));
    };
    for (int32_t k = 0, contender = -1; values.own && k < values.own->classes; ++k) {
      if (contender < k) contender = of_tile.next_contender(contender);
      of_tile.of(k, [&](Index row, Floats v) { top[row] += odds(row, v); }, k == contender);
    }
    for (Index row = 0; row < band.rows; ++row)
      top[row] = values.own ? 1 / top[row] : smaller(best[row], splat(1.0f));

    for (Index i = 0; i < count; ++i) {
      float* plane = planes + i * values.height * values.width;
      of_tile.of(classes[i], [&](Index row, Floats value) {
        const Floats probability = values.own ? odds(row, value) * top[row] : value;
        const Floats loser = smaller(probability, top[row] * kJustUnderOne);
        tile.write(plane, row, winners[row] == classes[i] ? top[row] : loser);
      });
    }
  }
}

}  // namespace
}  // namespace maviseg
