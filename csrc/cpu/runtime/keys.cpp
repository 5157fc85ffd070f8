#include "runtime/keys.h"

#include <utility>

namespace maviseg {
namespace {

// By the bytes of the upper halves, lowest first. Keys that then tie are sorted by comparing.
void radix_sort(Key* keys, Index count) {
  const Buffer<Key> spare(count);
  Key *from = keys, *to = spare.data();
  for (int shift = 32; shift < 64; shift += 8) {
    int32_t starts[256] = {}, total = 0;
    for (Index i = 0; i < count; ++i) ++starts[from[i] >> shift & 0xff];
    for (int32_t& start : starts) total += std::exchange(start, total);
    for (Index i = 0; i < count; ++i) to[starts[from[i] >> shift & 0xff]++] = from[i];
    std::swap(from, to);
  }
  for (Index first = 0, last = 1; first < count; first = last++) {
    while (last < count && keys[last] >> 32 == keys[first] >> 32) ++last;
    if (last - first > 1) std::sort(keys + first, keys + last);
  }
}

}  // namespace

void sort_smallest(const Kernels& kernels, Key* keys, Index count, Index keep, Key* out) {
  // Counting ranks is quadratic, and ahead of a radix sort up to about this many keys.
  const Index limit = kMostRanked / kMaxLanes * kernels.lanes;
  if (count > limit / 2 && count > keep + keep / 2) {
    std::nth_element(keys, keys + keep, keys + count);
    count = keep;
  }
  if (count <= limit) return kernels.sort_smallest(keys, count, keep, out);
  radix_sort(keys, count);
  std::copy_n(keys, std::min(count, keep), out);
}

}  // namespace maviseg
