// Which two sources each target lies between, along one axis.
#pragma once

#include <vector>

#include "runtime/buffer.h"
#include "upsample/upsample.h"

namespace maviseg {

class TapTable {
 public:
  TapTable(Index sources, Index targets, Index start, Index step)
      : sources_(sources), targets_(targets) {
    constexpr Index kFractionBits = 40, kShareBits = 24;  // as in sampling.py
    for (Index i = 0; i < round_up(targets, kMaxLanes); ++i) {
      const Index place = std::clamp<Index>(start + std::min(i, targets - 1) * step, 0,
                                            (sources - 1) << kFractionBits);
      const Index share = (place >> (kFractionBits - kShareBits)) % (1 << kShareBits);
      before_.push_back(place >> kFractionBits);
      after_.push_back(std::min<Index>(before_.back() + 1, sources - 1));
      share_.push_back(static_cast<float>(share) / (1 << kShareBits));
    }
  }

  operator Taps() const {
    return {before_.data(), after_.data(), share_.data(), sources_, targets_};
  }

 private:
  Index sources_, targets_;
  std::vector<int32_t> before_, after_;
  std::vector<float> share_;
};

struct TapTables {
  TapTables(Index rows, Index columns, Index height, Index width, const Sampling& sampling)
      : down(rows, height, sampling.row_start, sampling.row_step),
        across(columns, width, sampling.column_start, sampling.column_step) {}

  const TapTable down, across;
};

// Runs of rows that lie between the same two rows of sources.
inline std::vector<Band> bands_of(const Taps& down) {
  std::vector<Band> bands;
  for (Index y = 0; y < down.targets; ++y) {
    const bool continues =
        y > 0 && down.before[y] == down.before[y - 1] && bands.back().rows < kTallestBand;
    if (!continues) bands.push_back({y, 0});
    ++bands.back().rows;
  }
  return bands;
}

}  // namespace maviseg
