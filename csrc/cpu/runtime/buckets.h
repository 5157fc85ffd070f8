// Groups keys into a bucket for each token, as when transposing a sparse matrix.
//
// Each thread sorts a part of the sources by counting, into memory of its own. A bucket is its
// pieces of all the parts, so its keys are in the order of their sources at any number of threads.
#pragma once

#include <utility>

#include "runtime/keys.h"

namespace maviseg {

class Buckets {
 public:
  // post(first, last, send) calls send(token, key) for the items of sources [first, last). It is
  // run twice and must send the same both times.
  template <class Post>
  Buckets(const Context& context, Index tokens, Index sources, Post post)
      : parts_(std::min(context.threads, kMostParts)) {
    const Index count = parts_.size();
    context.for_each(count, 1, [&](Index number) {
      const Index first = sources * number / count, last = sources * (number + 1) / count;
      Part& part = parts_[number];
      // A bucket's start moves to its end as it fills, and so becomes the next one's start.
      part.starts = Buffer<Index>(tokens + 1, 0);
      Index *const next = part.starts.at(1), total = 0;
      post(first, last, [next](Index token, Key) { ++next[token]; });
      for (Index token = 0; token < tokens; ++token) total += std::exchange(next[token], total);
      part.keys = Buffer<Key>(total);
      post(first, last,
           [next, keys = part.keys.data()](Index token, Key key) { keys[next[token]++] = key; });
    });
  }

  // How many keys the buckets before this one hold.
  Index start(Index token) const {
    Index sum = 0;
    for (const Part& part : parts_) sum += part.starts[token];
    return sum;
  }

  Index count(Index token) const { return start(token + 1) - start(token); }

  template <class Use>
  void for_each(Index token, Use use) const {
    for (const Part& part : parts_) {
      const Key* end = part.keys.at(part.starts[token + 1]);
      for (const Key* key = part.keys.at(part.starts[token]); key < end; ++key) use(*key);
    }
  }

 private:
  // With more, a bucket's pieces would be too short to read quickly.
  static constexpr Index kMostParts = 8;

  struct Part {
    Buffer<Index> starts;
    Buffer<Key> keys;
  };
  std::vector<Part> parts_;
};

}  // namespace maviseg
