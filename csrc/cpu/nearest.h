// The best neighbours found so far for each token, as sorted (distance, index) keys.
#pragma once

#include <cmath>

#include "keys.h"

namespace maviseg {

class Nearest {
 public:
  Nearest(const Kernels& kernels, Index tokens, Index neighbors)
      : kernels_(kernels), neighbors_(neighbors), keys_(tokens * neighbors), counts_(tokens, 0) {}

  const Key* keys(Index token) const { return keys_.at(token * neighbors_); }

  // Only a smaller key can still enter the list.
  Key worst(Index token) const {
    return counts_[token] < neighbors_ ? make_key(INFINITY, 0) : keys(token)[neighbors_ - 1];
  }

  // produce(offer) calls offer(key) at most `most` times, with partners new to this token.
  template <class Produce>
  void merge(Index token, Index most, std::vector<Key>& scratch, Produce produce) {
    const size_t room = neighbors_ + most + kMaxLanes;
    if (scratch.size() < room) scratch.resize(room);
    Key* pool = scratch.data();
    const Key limit = worst(token);
    Index count = 0;
    produce([&](Key key) {
      pool[count] = key;
      count += key < limit;
    });
    if (count == 0) return;
    count = std::copy_n(keys(token), counts_[token], pool + count) - pool;
    sort_smallest(kernels_, pool, count, neighbors_, keys_.at(token * neighbors_));
    counts_[token] = std::min(count, neighbors_);
  }

 private:
  const Kernels& kernels_;
  const Index neighbors_;
  Buffer<Key> keys_;
  Buffer<Index> counts_;
};

}  // namespace maviseg
