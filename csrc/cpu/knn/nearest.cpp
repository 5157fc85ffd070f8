#include "knn/nearest.h"

#include <cmath>
#include <numeric>

namespace maviseg {
namespace {
constexpr Index kRunnersUp = 3;
// Distances within this share of each other may have been put in the wrong order by rounding.
constexpr float kTieWidth = 0x1p-21f;
}  // namespace

Nearest::Nearest(const Context& context, const Tokens& tokens, Index neighbors)
    : context_(context),
      tokens_(tokens),
      neighbors_(neighbors),
      slots_(neighbors + kRunnersUp),
      keys_(tokens.points.count * slots_),
      counts_(tokens.points.count, 0) {
  offer_zero_rows();
}

// Zero rows lie at distance 1 from all others, so only the first few can be anyone's neighbours.
void Nearest::offer_zero_rows() {
  std::vector<int32_t> zero_rows, first_rows(neighbors_ + 1);
  std::iota(first_rows.begin(), first_rows.end(), 0);
  const Index count = tokens_.points.count;
  for (int32_t token = 0; token < count && Index(zero_rows.size()) < neighbors_; ++token) {
    if (!tokens_.nonzero[token]) zero_rows.push_back(token);
  }
  if (zero_rows.empty()) return;
  context_.for_ranges(count, 64, [&](Index first, Index last) {
    Offers offers;
    const float one = 1;
    for (Index token = first; token < last; ++token) {
      const std::vector<int32_t>& partners = tokens_.nonzero[token] ? zero_rows : first_rows;
      offers.reset(slots_);
      offers.add(&one, 0, partners.data(), partners.size());
      merge(token, offers);
    }
  });
}

void Nearest::merge(Index token, Offers& offers, bool may_repeat) {
  const Kernels& kernels = context_.kernels;
  const Key limit = key_at(token, slots_ - 1);
  float* distances = offers.distances_.data();
  int32_t* partners = offers.partners_.data();
  const float ceiling = high_half<float>(limit) * (1 + 0x1p-22f) + 1e-37f;
  Index count =
      kernels.keep_below(distances, partners, 0, offers.count_, ceiling, distances, partners);
  // Sorting is quadratic, so a long list is cut first. One of the offers may be the token itself.
  if (const Index needed = slots_ + 1; count > needed + 8) {
    const float threshold = kernels.threshold_for(distances, count, needed, needed + 2, ceiling);
    const Index half = offers.partners_.size() / 2;
    const Index kept = kernels.keep_below(distances, partners, 0, count, threshold,
                                          distances + half, partners + half);
    if (kept >= needed) distances += half, partners += half, count = kept;
  }

  offers.keys_.resize(std::max<size_t>(offers.keys_.size(), count + slots_ + kMaxLanes));
  Key *pool = offers.keys_.data(), *end = pool;
  Key *held = keys_.at(token * slots_), *held_end = held + counts_[token];
  for (Index i = 0; i < count; ++i) {
    *end = make_key(distances[i], partners[i]);
    end += (*end < limit) & (partners[i] != token);
  }
  if (may_repeat) {
    end =
        std::remove_if(pool, end, [&](Key key) { return std::binary_search(held, held_end, key); });
  }
  if (end == pool) return;
  count = std::copy(held, held_end, end) - pool;
  sort_smallest(kernels, pool, count, slots_, held);
  counts_[token] = std::min(count, slots_);
}

Key Nearest::key_at(Index token, Index rank) const {
  return rank < counts_[token] ? keys_[token * slots_ + rank] : make_key(INFINITY, 0);
}

float Nearest::search_radius(Index token) const {
  if (!tokens_.nonzero[token]) return 0;
  return std::sqrt(2 * high_half<float>(worst(token))) * (1 + tokens_.points.sum_error()) + 1e-15f;
}

// Only the last place decides whether an edge exists, so near ties for it are settled in double.
// The rivals lie in the search radius, and are therefore the same under every plan.
void Nearest::settle_last_place(Index token) {
  if (!tokens_.nonzero[token]) return;
  Key *keys = keys_.at(token * slots_), *end = keys + neighbors_;
  const float last = high_half<float>(end[-1]), width = kTieWidth * last;
  const auto nearer = [&](Key a, Key b) {
    const int32_t first = low_half<int32_t>(a), second = low_half<int32_t>(b);
    return tokens_.nonzero[first] && tokens_.nonzero[second] &&
           clearly_nearer(tokens_, token, first, second);
  };
  for (Key* rival = end; rival < keys + counts_[token]; ++rival) {
    if (!(high_half<float>(*rival) < last + width)) break;
    Key* farthest = end - 1;
    for (Index back = 2; back <= std::min(neighbors_, kRunnersUp + 1); ++back) {
      Key* other = end - back;
      if (high_half<float>(*other) > last - width && nearer(*farthest, *other)) farthest = other;
    }
    if (!nearer(*rival, *farthest)) continue;
    std::copy(farthest + 1, end, farthest);
    end[-1] = *rival;
  }
}

void Nearest::finish(float* distances, int64_t* indices) {
  context_.for_each(tokens_.points.count, 256, [&](Index token) {
    settle_last_place(token);
    for (Index i = 0; i < neighbors_; ++i) {
      distances[token * neighbors_ + i] = high_half<float>(keys_[token * slots_ + i]);
      indices[token * neighbors_ + i] = low_half<int32_t>(keys_[token * slots_ + i]);
    }
  });
}

}  // namespace maviseg
