// The read-out's inner loops on the cells. Each works along a row, a vector of cells at a time.
#pragma once

#include "exponential.h"
#include "upsample_sources.h"

namespace maviseg {
namespace {

// The winners of the four tokens around each cell, and then the best by their sum there.
inline void rank_classes(const ScoreMap& map, const Columns& columns, Index y, Ints* labels) {
  Floats best[4], priorities[kContenders];
  Ints winners[4] = {};
  for (Floats& each : best) each = splat(-__builtin_inff());
  for (int32_t k = 0; k < map.classes; ++k) {
    const Corners<float> scores = scores_around(map, columns, y, k);
    MAVISEG_UNROLL
    for (Index i = 0; i < 4; ++i) {
      winners[i] = scores.at[i] > best[i] ? splat(k) : winners[i];
      best[i] = larger(scores.at[i], best[i]);
    }
  }
  for (Index slot = 0; slot < kContenders; ++slot)
    priorities[slot] = splat(-__builtin_inff()), labels[slot] = splat(kNoLabel);
  for (int32_t k = 0; k < map.classes; ++k) {
    const Corners<float> scores = scores_around(map, columns, y, k);
    Floats priority = (scores.at[0] + scores.at[1]) + (scores.at[2] + scores.at[3]);
    MAVISEG_UNROLL
    for (const Ints winner : winners) priority = winner == k ? splat(__builtin_inff()) : priority;
    // From the last slot up: one that the class beats moves down, and gives it its place.
    MAVISEG_UNROLL
    for (Index slot = kContenders - 1; slot >= 0; --slot) {
      const auto beaten = priority > priorities[slot];
      if (slot + 1 < kContenders) {
        priorities[slot + 1] = beaten ? priorities[slot] : priorities[slot + 1];
        labels[slot + 1] = beaten ? labels[slot] : labels[slot + 1];
      }
      priorities[slot] = beaten ? priority : priorities[slot];
      labels[slot] = beaten ? splat(k) : labels[slot];
    }
  }
}

inline void sort_labels(Ints* labels) {
  for (Index end = kContenders - 1; end > 0; --end) {
    for (Index i = 0; i < end; ++i) {
      const Ints lower = smaller(labels[i], labels[i + 1]);
      labels[i + 1] = larger(labels[i], labels[i + 1]), labels[i] = lower;
    }
  }
}

void choose_contenders(const ScoreMap& map, Band band, const CellLayout& layout,
                       int32_t* contenders, float* unary) {
  const Index stride = map.across.sources, plane = map.down.sources * stride;
  const Index rows[] = {map.down.before[band.first] * stride, map.down.after[band.first] * stride};
  for (Index x = 0; x < map.across.targets; x += kLanes) {
    const Columns columns(map.across, x, stride);
    const int32_t* sides[] = {map.across.before + x, map.across.after + x};
    Ints labels[kContenders];
    rank_classes(map, columns, band.first, labels);
    sort_labels(labels);
    for (Index slot = 0; slot < layout.slots; ++slot) {
      float scores[4][kLanes];
      for (Index lane = 0; lane < kLanes; ++lane) {
        const float* own = map.planes + labels[slot][lane] * plane;
        for (Index i = 0; i < 4; ++i)
          scores[i][lane] = larger(own[rows[i / 2] + sides[i % 2][lane]], kLowestScore);
      }
      const Line line(load_as<Corners<float>>(scores), columns.rightward);
      for (Index y = band.first; y < band.first + band.rows; ++y) {
        const Index at = slot * layout.plane + y * layout.stride + x;
        store(contenders + at, labels[slot]);
        store(unary + at, line.at(splat(map.down.share[y])));
      }
    }
  }
}

void weigh_neighbors(const CellRow& row, const float* colours, float contrast, float pull,
                     float* weights) {
  for (Index x = 0; x < row.width; x += kLanes, weights += row.neighbors * kLanes) {
    const float *red = colours + x, *green = red + row.plane, *blue = green + row.plane;
    Floats total{};
    for (Index j = 0; j < row.neighbors; ++j) {
      const Index at = row.offsets[j];
      const Floats weight =
          1 / unlikeness(load(red + at) - load(red), load(green + at) - load(green),
                         load(blue + at) - load(blue), contrast);
      store(weights + j * kLanes, weight);
      total += weight;
    }
    const Floats scale = pull / total;
    for (Index j = 0; j < row.neighbors; ++j)
      store(weights + j * kLanes, load(weights + j * kLanes) * scale);
  }
}

// Each slot hears from the same slot of its neighbours.
inline void add_votes(const CellRow& row, const float* weights, const float* before,
                      Floats* logits) {
  for (Index slot = 0; slot < row.slots; ++slot, before += row.plane) {
    Floats sums[4] = {logits[slot]};
    for (Index j = 0; j < row.neighbors; j += 4) {
      MAVISEG_UNROLL
      for (Index i = 0; i < 4; ++i) {
        const Floats weight = load(weights + (j + i) * kLanes);
        sums[i] = multiply_add(weight, load(before + row.offsets[j + i]), sums[i]);
      }
    }
    logits[slot] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }
}

// Each slot hears from whichever slot of a neighbour holds its class.
inline void add_matched_votes(const CellRow& row, const int32_t* contenders, const float* weights,
                              const float* before, Floats* logits) {
  Ints own[kContenders];
  Floats sums[kContenders];
  MAVISEG_UNROLL
  for (Index slot = 0; slot < kContenders; ++slot)
    own[slot] = load(contenders + slot * row.plane), sums[slot] = logits[slot];
  for (Index j = 0; j < row.neighbors; ++j) {
    const Floats weight = load(weights + j * kLanes);
    MAVISEG_UNROLL
    for (Index theirs = 0; theirs < kContenders; ++theirs) {
      const Index at = theirs * row.plane + row.offsets[j];
      const Ints label = in_register<Ints>(contenders + at);
      const Floats vote = weight * load(before + at);
      MAVISEG_UNROLL
      for (Index slot = 0; slot < kContenders; ++slot)
        sums[slot] = add_where(own[slot] == label, sums[slot], vote);
    }
  }
  MAVISEG_UNROLL
  for (Index slot = 0; slot < kContenders; ++slot) logits[slot] = sums[slot];
}

void mean_field_step(const CellRow& row, const int32_t* contenders, const float* unary,
                     const float* weights, const float* before, float* beliefs) {
  for (Index x = 0; x < row.width; x += kLanes, weights += row.neighbors * kLanes) {
    Floats values[kContenders] = {}, best = splat(-__builtin_inff()), total{};
    for (Index slot = 0; slot < row.slots; ++slot)
      values[slot] = load(unary + slot * row.plane + x);
    if (before && contenders) {
      add_matched_votes(row, contenders + x, weights, before + x, values);
    } else if (before) {
      add_votes(row, weights, before + x, values);
    }
    for (Index slot = 0; slot < row.slots; ++slot) best = larger(best, values[slot]);
    for (Index slot = 0; slot < row.slots; ++slot)
      total += values[slot] = exponential(values[slot] - best);
    const Floats scale = 1 / total;
    for (Index slot = 0; slot < row.slots; ++slot)
      store(beliefs + slot * row.plane + x, values[slot] * scale);
  }
}

void find_winners(const CellRow& row, const int32_t* contenders, const float* beliefs,
                  int32_t* winners) {
  for (Index x = 0; x < row.width; x += kLanes) {
    Floats best = load(beliefs + x);
    Ints winner = load(contenders + x);
    for (Index at = row.plane + x; at < row.slots * row.plane; at += row.plane) {
      winner = load(beliefs + at) > best ? load(contenders + at) : winner;
      best = larger(load(beliefs + at), best);
    }
    store(winners + x, winner);
  }
}

}  // namespace
}  // namespace maviseg
