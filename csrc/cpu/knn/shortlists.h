// For each token, the partners that may be its neighbours, as far as the rounded rows can tell.
#pragma once

#include "knn/candidates.h"
#include "knn/nearest.h"

namespace maviseg {

// A list holds the lower bounds that lie within the token's search radius, in no order.
class Shortlists final : public NeighborLists {
 public:
  // Room for the neighbours, and for the rivals that rounding leaves beside the last of them.
  static Index slots_for(Index neighbors) { return neighbors + neighbors / 4 + 16; }

  Shortlists(const Context& context, const Tokens& tokens, Index neighbors);

  void measure(Pairs& pairs) const override { pairs.measure_rounded(context_, tokens_.rows); }
  void merge(Index token, MeasuredPartners& measured) override;
  Index slots() const override { return slots_; }
  float search_radius(Index token) const override { return radii_[token]; }

  // A sweep over whole rows has measured its candidates already.
  void take(const Candidates& candidates);

  // Gives `nearest` the neighbours of each token whose partners have all been offered up to its
  // search radius. A token that it can't settle all the same has its threshold set to 0.
  void settle(std::vector<float>& thresholds, Nearest& nearest);

  std::atomic<Index> remeasured_pairs{0};

 private:
  Index settle_token(Index token, Key* keys, Key* scratch, float* own_row) const;

  const Context& context_;
  const Tokens& tokens_;
  const Index neighbors_, slots_;
  Buffer<float> bounds_, radii_;
  Buffer<int32_t> partners_, counts_;
};

}  // namespace maviseg
