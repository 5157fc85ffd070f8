// Two non-negative 32-bit values in one integer that orders by the first, then the second.
#pragma once

#include <cstring>

#include "runtime/context.h"

namespace maviseg {

using Key = int64_t;

template <class High, class Low>
Key make_key(High high, Low low) {
  static_assert(sizeof(High) == 4 && sizeof(Low) == 4);
  uint32_t upper, lower;
  std::memcpy(&upper, &high, 4);
  std::memcpy(&lower, &low, 4);
  return static_cast<Key>(uint64_t{upper} << 32 | lower);
}

template <class T>
T low_half(Key key) {
  const uint32_t bits = static_cast<uint32_t>(key);
  T value;
  std::memcpy(&value, &bits, 4);
  return value;
}

template <class T>
T high_half(Key key) {
  return low_half<T>(key >> 32);
}

// The next few floats up, clear of subnormals.
inline float just_above(float value) { return value * (1 + 0x1p-22f) + 1e-37f; }

// Writes the `keep` smallest of distinct keys in order; `keys` has kMaxLanes of slack.
void sort_smallest(const Kernels& kernels, Key* keys, Index count, Index keep, Key* out);

}  // namespace maviseg
