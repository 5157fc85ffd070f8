// The bindings refuse what would crash a kernel. They can't see whether an array is as large as its
// shape says: that is left to the Python side.
#pragma once

#include <algorithm>
#include <cstdint>
#include <stdexcept>
#include <string>

#include "address.h"

namespace maviseg {

// As in maviseg/common/checks.py.
constexpr int64_t kMostTokens = 1 << 20, kMostColumns = 1 << 16, kMostEdges = 1 << 29;

inline void require_within(const char* name, int64_t value, int64_t least,
                           int64_t most = INT32_MAX) {
  if (least <= value && value <= most) return;
  throw std::invalid_argument(std::string(name) + " must be from " + std::to_string(least) +
                              " to " + std::to_string(most) + ", not " + std::to_string(value));
}

inline void require_array(const char* name, Address address) {
  if (!address) throw std::invalid_argument(std::string(name) + " has a null address");
}

// Lists that are given may hold repeats, and so be longer than there are tokens.
inline void require_lists(int64_t batch, int64_t tokens, int64_t neighbors) {
  require_within("batch", batch, 1);
  require_within("tokens", tokens, 1, kMostTokens);
  require_within("neighbors", neighbors, 1, kMostEdges / tokens);
}

// Those that are to be found.
inline void require_neighbors(int64_t tokens, int64_t neighbors, int64_t least) {
  require_within("tokens", tokens, 1, kMostTokens);
  require_within("neighbors", neighbors, least, std::min(tokens - 1, kMostEdges / tokens));
}

}  // namespace maviseg
