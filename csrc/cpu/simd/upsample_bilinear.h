// The argmax of bilinear scores. Two tests rule out most classes before any pixel meets them.
#pragma once

#include "upsample_sources.h"

namespace maviseg {
namespace {

constexpr uint32_t kEveryLane = (1 << kLanes) - 1;

// A patch lies between four sources. Bit i says that the class may win in a window's patch i.
struct Hopeful {
  int32_t label;
  uint32_t patches;
};

// For the window of kLanes patches from source `first` on. A class is ruled out where its highest
// corner is under another's lowest. `highest` is scratch.
inline Index find_hopefuls(const ScoreMap& map, Index y, Index first, Floats* highest,
                           Hopeful* hopefuls) {
  const Index sources = map.across.sources;
  const float shares[kLanes] = {};
  int32_t places[kLanes + 1];
  for (Index i = 0; i <= kLanes; ++i) places[i] = smaller(first + i, sources - 1);
  const Columns columns({places, places + 1, shares, sources, kLanes}, 0, sources);
  Floats bar = splat(kLowestScore);
  for (Index k = 0; k < map.classes; ++k) {
    const auto [at] = scores_around(map, columns, y, k);
    highest[k] = larger(larger(at[0], at[1]), larger(at[2], at[3]));
    bar = larger(smaller(smaller(at[0], at[1]), smaller(at[2], at[3])), bar);
  }
  Index count = 0;
  for (int32_t k = 0; k < map.classes; ++k) {
    hopefuls[count] = {k, static_cast<uint32_t>(mask_below(highest[k], bar)) ^ kEveryLane};
    count += hopefuls[count].patches != 0;
  }
  return count;
}

// Narrows `labels` to the classes that may win somewhere in the tile, and gives their `lines`.
//
// Take the leaders at its top and at its bottom, and any height between. A class that is behind
// both there is behind the one above that height, and behind the other below it.
inline Index narrow_candidates(const ScoreMap& map, const Tile& tile, int32_t* labels, Index count,
                               Line* lines) {
  const Columns columns(map.across, tile.x, map.across.sources);
  const Floats lowest = splat(-__builtin_inff());
  Line upper(lowest, lowest), lower(lowest, lowest);
  for (Index i = 0; i < count; ++i) {
    const Line line(scores_around(map, columns, tile.band.first, labels[i]), columns.rightward);
    lines[i] = line;
    upper.bottom = line.top > upper.top ? line.bottom : upper.bottom;
    lower.top = line.bottom > lower.bottom ? line.top : lower.top;
    upper.top = larger(line.top, upper.top), lower.bottom = larger(line.bottom, lower.bottom);
  }
  const Floats lead = upper.top - lower.top, closing = lead + (lower.bottom - upper.bottom);
  const Floats crossing = closing > 0 ? lead / closing : splat(0.5f);
  const Floats bar = smaller(upper.at(crossing), lower.at(crossing));
  Index kept = 0;
  for (Index i = 0; i < count; ++i) {
    const Line line = lines[i];
    lines[kept] = line, labels[kept] = labels[i];
    kept += mask_below(line.at(crossing), bar) != kEveryLane;
  }
  return kept;
}

template <class Label>
inline void label_tile(const ScoreMap& map, const Tile& tile, int32_t* candidates, Index count,
                       Line* lines, Label* labels) {
  if (count > 1) count = narrow_candidates(map, tile, candidates, count, lines);
  for (Index row = 0; row < tile.band.rows; ++row) {
    const Floats downward = splat(map.down.share[tile.band.first + row]);
    Floats best = splat(-__builtin_inff());
    Ints winner = splat(candidates[0]);
    for (Index i = 0; count > 1 && i < count; ++i) {
      const Floats value = lines[i].at(downward);
      winner = value > best ? splat(candidates[i]) : winner;
      best = larger(value, best);
    }
    tile.write(labels, row, winner);
  }
}

template <class Label>
void label_band(const ScoreMap& map, Band band, float* scratch, Label* labels) {
  auto* lines = reinterpret_cast<Line*>(scratch);
  auto* hopefuls = reinterpret_cast<Hopeful*>(lines + map.classes);
  auto* candidates = reinterpret_cast<int32_t*>(hopefuls + map.classes);
  Index window = -kLanes, hopeful = 0;
  for (Tile tile{band, 0, map.across.targets}; tile.x < tile.width; tile.x += kLanes) {
    const Index first = map.across.before[tile.x], last = map.across.before[tile.x + kLanes - 1];
    Index count = 0;
    if (last - first >= kLanes) {  // the scores are finer than the pixels, so no window covers it
      for (; count < map.classes; ++count) candidates[count] = count;
    } else {
      if (last >= window + kLanes) {
        window = first;
        hopeful =
            find_hopefuls(map, band.first, window, reinterpret_cast<Floats*>(scratch), hopefuls);
      }
      const uint32_t covered = (2 << (last - window)) - (1 << (first - window));
      for (Index i = 0; i < hopeful; ++i) {
        candidates[count] = hopefuls[i].label;
        count += (hopefuls[i].patches & covered) != 0;
      }
    }
    label_tile(map, tile, candidates, count, lines, labels);
  }
}

void label_bilinear(const ScoreMap& map, Band band, float* scratch, Labels labels) {
  with_type(labels, [&](auto* plane) { label_band(map, band, scratch, plane); });
}

}  // namespace
}  // namespace maviseg
