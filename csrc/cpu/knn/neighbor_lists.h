// Where a search keeps the partners that it has measured.
#pragma once

#include <vector>

#include "knn/pairs.h"
#include "runtime/keys.h"

namespace maviseg {

// One thread's measured partners of one token, on their way into its list.
struct MeasuredPartners {
  Index count = 0;
  std::vector<float> values;
  std::vector<int32_t> partners;
  std::vector<Key> keys;  // scratch

  // Empties the list, and makes room for `most`. The second half of each array is scratch.
  void reset(Index most) {
    count = 0;
    if (half() >= most + kMaxLanes) return;
    values.resize(2 * (most + kMaxLanes));
    partners.resize(2 * (most + kMaxLanes));
  }

  Index half() const { return partners.size() / 2; }

  // `added` values, `stride` floats apart.
  void add(const float* __restrict from, Index stride, const int32_t* whose, Index added) {
    float* __restrict to = values.data() + count;
    for (Index i = 0; i < added; ++i) to[i] = from[i * stride];
    std::memcpy(partners.data() + count, whose, added * sizeof(int32_t));
    count += added;
  }
};

// Each token's nearest partners so far.
// `Nearest` measures in float, and `Shortlists` between the rounded rows.
class NeighborLists {
 public:
  virtual void measure(Pairs& pairs) const = 0;

  // Takes what `measure` gave, for partners that are neither the token nor offered before.
  // `measured` needs room for `slots()` more.
  virtual void merge(Index token, MeasuredPartners& measured) = 0;
  virtual Index slots() const = 0;

  // A Euclidean distance beyond which a partner can't even tie with the token's last neighbour.
  virtual float search_radius(Index token) const = 0;

 protected:
  ~NeighborLists() = default;
};

}  // namespace maviseg
