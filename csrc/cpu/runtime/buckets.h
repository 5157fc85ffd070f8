// Groups keys into a bucket for each token, as when transposing a sparse matrix. It is a parallel,
// stable counting sort.
#pragma once

#include <utility>

#include "runtime/keys.h"

namespace maviseg {

class Buckets {
 public:
  // post(first, last, send) calls send(token, key) for the items of sources [first, last). It is
  // run twice and must send the same both times.
  template <class Post>
  Buckets(const Context& context, Index tokens, Index sources, Post post) : starts_(tokens + 1) {
    const Index parts = std::min<Index>(context.threads, 16);
    const auto run = [&](Index part, auto send) {
      post(sources * part / parts, sources * (part + 1) / parts, send);
    };
    Buffer<Index> cursors(parts * tokens, 0);
    context.for_each(parts, 1, [&](Index part) {
      run(part, [counts = cursors.at(part * tokens)](Index token, Key) { ++counts[token]; });
    });
    Index total = 0;
    for (Index token = 0; token < tokens; ++token) {
      starts_[token] = total;
      for (Index part = 0; part < parts; ++part) {
        total += std::exchange(cursors[part * tokens + token], total);
      }
    }
    starts_[tokens] = total;
    keys_ = Buffer<Key>(total + 1);
    keys_[total] = 0;  // branch-free readers look one past a bucket
    context.for_each(parts, 1, [&](Index part) {
      run(part, [next = cursors.at(part * tokens), keys = keys_.data()](Index token, Key key) {
        keys[next[token]++] = key;
      });
    });
  }

  Index start(Index token) const { return starts_[token]; }
  const Key* begin(Index token) const { return keys_.at(starts_[token]); }
  const Key* end(Index token) const { return keys_.at(starts_[token + 1]); }

 private:
  Buffer<Index> starts_;
  Buffer<Key> keys_;
};

}  // namespace maviseg
