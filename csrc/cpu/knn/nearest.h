// The best neighbours found so far for each token, and a few runners-up, as sorted (cosine
// distance, index) keys.
#pragma once

#include "knn/neighbor_lists.h"
#include "knn/tokens.h"
#include "runtime/keys.h"

namespace maviseg {

class Nearest final : public NeighborLists {
 public:
  Nearest(const Context& context, const Tokens& tokens, Index neighbors);

  void measure(Pairs& pairs) const override {
    pairs.measure_floats(context_, Selection(tokens_.rows));
  }
  // This one also ignores the token itself, and partners that were offered before.
  void merge(Index token, MeasuredPartners& measured) override;
  Index slots() const override { return slots_; }
  float search_radius(Index token) const override;

  // Replaces the token's list with the first of these sorted keys.
  void assign(Index token, const Key* keys, Index count);
  // Gives those of these equal rows that aren't searched the first of them, at distance 0.
  void assign_duplicates(const std::vector<int32_t>& equal);

  // Infinitely far until the list is full.
  Key worst(Index token) const { return key_at(token, neighbors_ - 1); }

  void finish(float* distances, int64_t* indices);

 private:
  void offer_zero_rows();
  Key key_at(Index token, Index rank) const;
  void settle_last_place(Index token);

  const Context& context_;
  const Tokens& tokens_;
  const Index neighbors_, slots_;
  Buffer<Key> keys_;
  Buffer<Index> counts_;
};

}  // namespace maviseg
