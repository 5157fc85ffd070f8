#include "knn/sweeps.h"

namespace maviseg {
namespace {

constexpr Index kStripCohorts = kStrip / kCohort, kTileStrips = kTile / kStrip;
// Of strips whose gaps are kept, so that memory stays linear in the tokens.
constexpr Index kWidestBand = 2048;

template <class Value>
Buffer<float> largest_of_each_strip(Index strips, Value value) {
  Buffer<float> largest(strips, kNoReach);
  for (Index place = 0; place < strips * kStrip; ++place) {
    largest[place / kStrip] = std::max(largest[place / kStrip], value(place));
  }
  return largest;
}

}  // namespace

Sweeps::Sweeps(const Context& context, const Sketch& sketch, const Cohorts& cohorts)
    : context_(context),
      sketch_(sketch),
      cohorts_(cohorts),
      strips_(divide_up(sketch.count(), kStrip)),
      band_(std::min(strips_, kWidestBand)),
      reached_(strips_ * kStrip, kNoReach),
      errors_(largest_of_each_strip(strips_, [&](Index place) { return sketch.error(place); })),
      gaps_(strips_ * band_, 0) {}

std::optional<Pairs> Sweeps::run(const std::vector<float>& cutoffs, Index most) {
  Buffer<float> reaches(strips_ * kStrip, kNoReach);
  for (Index place = 0; place < sketch_.count(); ++place) {
    const float cutoff = cutoffs[sketch_.token(place)];
    if (cutoff > 0) reaches[place] = cutoff + sketch_.error(place);
  }
  const Buffer<float> widest =
      largest_of_each_strip(strips_, [&](Index place) { return reaches[place]; });
  const auto out_of_reach = [&](Index a, Index b) {
    const float reach = std::max(widest[a] + errors_[b], widest[b] + errors_[a]);
    return reach < 0 || (b - a < band_ && gaps_[a * band_ + b - a] > reach * reach * kOverRounding);
  };

  std::vector<std::vector<int32_t>> lists(cohorts_.count());
  std::atomic<Index> total{0};
  context_.share_in_order(strips_, [&](Ranges& ranges) {
    const Index room = strips_ * kStrip + kMaxLanes;
    const Buffer<float> dots(kStrip * kTile, 0);
    const Buffer<int32_t> places(kStripCohorts * room);
    ranges.drain([&](Index strip, Index) {
      if (total > most) return;
      const Index top = strip * kStrip;
      const Index cohorts = std::min(kStripCohorts, cohorts_.count() - top / kCohort);
      Index counts[kStripCohorts] = {};
      for (Index first = strip, last; first < strips_; first = last) {
        last = first + 1;
        if (out_of_reach(strip, first)) continue;
        while (last < std::min(first + kTileStrips, strips_) && !out_of_reach(strip, last)) ++last;
        const Index left = first * kStrip, width = (last - first) * kStrip;
        float gaps[kTileStrips];
        sketch_.multiply(top, kStrip, sketch_, left, width, dots.data(), kTile);
        context_.kernels.keep_close(
            {sketch_.terms_at(0), reaches.data(), reached_.data(), errors_.data(), top, cohorts,
             left, left + width, dots.data(), kTile},
            places.data(), room, counts, gaps);
        for (Index other = first; other < std::min(last, strip + band_); ++other) {
          gaps_[strip * band_ + other - strip] = gaps[other - first];
        }
      }
      for (Index c = 0; c < cohorts; ++c) {
        std::vector<int32_t>& list = lists[top / kCohort + c];
        list.resize(counts[c]);
        for (Index i = 0; i < counts[c]; ++i) list[i] = sketch_.token(places[c * room + i]);
        total += counts[c];
      }
    });
  });
  if (total > most) return {};
  reached_ = std::move(reaches);
  return cohorts_.pairs_with(context_, lists);
}

}  // namespace maviseg
