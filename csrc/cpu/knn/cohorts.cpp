#include "knn/cohorts.h"

#include <cmath>

#include "runtime/keys.h"

namespace maviseg {
namespace {

constexpr int32_t kUnplaced = -1;

// The lowest few keys of those that it is offered.
struct Mates {
  const Key nobody = make_key(INFINITY, 0);
  Key best[kCohort - 1] = {nobody, nobody, nobody};

  Key worst() const { return best[kCohort - 2]; }

  void offer(Key key) {
    for (Key& held : best) {
      const Key smaller = std::min(held, key);
      key = std::max(held, key), held = smaller;
    }
  }
};

// Writes the block's tokens, cohort by cohort. `bounds` has those above the diagonal.
void order_block(const Kernels& kernels, const Sketch& sketch, Index block, float* bounds,
                 int32_t* order) {
  const Index count = sketch.rows_in(block);
  float taken[kTile] = {}, few[kTile + kMaxLanes];  // infinite once taken
  int32_t places[kTile + kMaxLanes];
  const auto take = [&](Index place) {
    *order++ = sketch.token(block * kTile + place), taken[place] = INFINITY;
  };
  for (Index own = 0; own < count; ++own) {
    if (taken[own] > 0) continue;
    take(own);
    float* row = bounds + own * kTile;
    for (Index j = 0; j < kTile; ++j) row[j] += taken[j];
    const float cutoff = kernels.threshold_for(row, kTile, kCohort - 1, 4 * kCohort, INFINITY);
    Mates mates;
    const Index kept = kernels.keep_below(row, nullptr, 0, kTile, just_above(cutoff), few, places);
    for (Index i = 0; i < kept; ++i) mates.offer(make_key(few[i], places[i]));
    for (const Key key : mates.best) {
      if (key != mates.nobody) take(low_half<int32_t>(key));
    }
  }
}

}  // namespace

Cohorts::Cohorts(const Tokens& tokens, const Shortlists& shortlists)
    : cohort_of_(tokens.rows.count, kUnplaced) {
  for (int32_t token = 0; token < tokens.rows.count; ++token) {
    if (cohort_of_[token] != kUnplaced) continue;
    Mates mates;
    const auto [bounds, partners, count] = shortlists[token];
    for (Index i = 0; i < count; ++i) {
      const Key key = make_key(bounds[i], partners[i]);
      const bool better = key < mates.worst(), alone = cohort_of_[partners[i]] == kUnplaced;
      if (better & alone) mates.offer(key);
    }
    if (mates.worst() == mates.nobody) continue;
    place(token);
    for (const Key key : mates.best) place(low_half<int32_t>(key));
  }
  for (int32_t token = 0; token < tokens.rows.count; ++token) {
    if (cohort_of_[token] == kUnplaced && tokens.searched[token]) place(token);
  }
  fill_the_last();
}

Cohorts::Cohorts(const Context& context, const Sketch& sketch)
    : cohort_of_(sketch.source().count, kUnplaced) {
  const Buffer<int32_t> order(sketch.count());
  context.share(sketch.blocks(), 1, [&](Ranges& ranges) {
    const Buffer<float> bounds(kTile * kTile);
    ranges.drain([&](Index block, Index) {
      sketch.bound_tile(block, sketch, block, bounds.data());
      order_block(context.kernels, sketch, block, bounds.data(), order.at(block * kTile));
    });
  });
  for (Index i = 0; i < sketch.count(); ++i) place(order[i]);
  fill_the_last();
}

Pairs Cohorts::pairs_with(const Context& context,
                          const std::vector<std::vector<int32_t>>& lists) const {
  std::vector<Index> counts;
  for (const auto& list : lists) counts.push_back(list.size());
  Pairs pairs(counts.data(), count());
  context.for_each(count(), 64, [&](Index cohort) {
    pairs.assign(cohort, members(cohort), lists[cohort].data());
  });
  return pairs;
}

void Cohorts::place(int32_t token) {
  cohort_of_[token] = static_cast<int32_t>(placed_++ / kCohort);
  members_.push_back(token);
}

void Cohorts::fill_the_last() {
  while (members_.size() % kCohort) members_.push_back(members_.back());
}

}  // namespace maviseg
