// The best neighbours found so far for each token, and a few runners-up, as sorted (distance,
// index) keys.
#pragma once

#include "knn/points.h"
#include "runtime/keys.h"

namespace maviseg {

// One thread's measured partners of one token, on their way into its list.
class Offers {
 public:
  // Empties the list, and makes room for `most`.
  void reset(Index most) {
    count_ = 0;
    if (Index(partners_.size()) >= 2 * (most + kMaxLanes)) return;
    distances_.resize(2 * (most + kMaxLanes));
    partners_.resize(2 * (most + kMaxLanes));
  }

  // `count` distances, `stride` floats apart.
  void add(const float* distances, Index stride, const int32_t* partners, Index count) {
    float* to_distances = distances_.data() + count_;
    int32_t* to_partners = partners_.data() + count_;
    for (Index i = 0; i < count; ++i) to_distances[i] = distances[i * stride];
    for (Index i = 0; i < count; ++i) to_partners[i] = partners[i];
    count_ += count;
  }

 private:
  friend class Nearest;

  Index count_ = 0;
  std::vector<float> distances_;  // the second half of each is scratch
  std::vector<int32_t> partners_;
  std::vector<Key> keys_;
};

class Nearest {
 public:
  Nearest(const Context& context, const Tokens& tokens, Index neighbors);

  // Offers of the token itself are ignored. Partners that were offered before need `may_repeat`.
  void merge(Index token, Offers& offers, bool may_repeat = false);

  // Infinitely far until the list is full.
  Key worst(Index token) const { return key_at(token, neighbors_ - 1); }

  // A Euclidean distance beyond which a partner can't even tie with the token's worst neighbour,
  // allowing for the rounding of measured distances.
  float search_radius(Index token) const;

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
