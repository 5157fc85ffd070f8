// For each token, the partners that may be its neighbours, as far as the rounded rows can tell.
#pragma once

#include "knn/nearest.h"
#include "knn/sketch.h"

namespace maviseg {

// A list holds the lower bounds that lie within the token's search radius, in no order.
class Shortlists final : public NeighborLists {
 public:
  Shortlists(const Context& context, const Tokens& tokens, Index neighbors);

  void measure(Pairs& pairs) const override { pairs.measure_rounded(context_, tokens_.rows); }
  void merge(Index token, MeasuredPartners& measured) override;
  Index slots() const override { return slots_; }
  float search_radius(Index token) const override { return radii_[token]; }

  void clear(Index token);

  struct List {
    const float* bounds;
    const int32_t* partners;
    Index count;
  };
  // Empty if it has overflowed.
  List operator[](Index token) const;
  bool overflowed(Index token) const;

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
