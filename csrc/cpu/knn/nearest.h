// The best neighbours found so far for each token, and one runner-up, as sorted (distance, index)
// keys.
#pragma once

#include <cmath>

#include "runtime/keys.h"

namespace maviseg {

class Nearest {
 public:
  Nearest(const Kernels& kernels, Index tokens, Index neighbors)
      : kernels_(kernels), slots_(neighbors + 1), keys_(tokens * slots_), counts_(tokens, 0) {}

  const Key* keys(Index token) const { return keys_.at(token * slots_); }

  // Both are infinitely far until the list is that long.
  Key worst(Index token) const { return key_at(token, slots_ - 2); }
  Key runner_up(Index token) const { return key_at(token, slots_ - 1); }

  // produce(offer) calls offer(key) at most `most` times, with partners new to this token.
  template <class Produce>
  void merge(Index token, Index most, std::vector<Key>& scratch, Produce produce) {
    const size_t room = slots_ + most + kMaxLanes;
    if (scratch.size() < room) scratch.resize(room);
    Key* pool = scratch.data();
    const Key limit = runner_up(token);
    Index count = 0;
    produce([&](Key key) {
      pool[count] = key;
      count += key < limit;
    });
    if (count == 0) return;
    count = std::copy_n(keys(token), counts_[token], pool + count) - pool;
    sort_smallest(kernels_, pool, count, slots_, keys_.at(token * slots_));
    counts_[token] = std::min(count, slots_);
  }

 private:
  Key key_at(Index token, Index rank) const {
    return rank < counts_[token] ? keys(token)[rank] : make_key(INFINITY, 0);
  }

  const Kernels& kernels_;
  const Index slots_;
  Buffer<Key> keys_;
  Buffer<Index> counts_;
};

}  // namespace maviseg
