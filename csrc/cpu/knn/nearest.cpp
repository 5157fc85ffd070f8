#include "knn/nearest.h"

#include <cmath>
#include <numeric>

namespace maviseg {
namespace {
constexpr Index kRunnersUp = 3;
// Distances within this share of each other may have been put in the wrong order by rounding.
constexpr float kTieWidth = 0x1p-21f;

// Compares one token's cosines with its last few neighbours and their rivals, in double.
class TieBreaker {
 public:
  TieBreaker(const Kernels& kernels, const Tokens& tokens, int32_t token)
      : kernels_(kernels), tokens_(tokens), token_(token) {}

  // Whether `a` has the larger cosine, by more than its rounding.
  bool clearly_nearer(int32_t a, int32_t b) {
    if (!tokens_.nonzero[a] || !tokens_.nonzero[b] || tokens_.rows.equal(a, b)) return false;
    const CosineSums first = sums_with(a), second = sums_with(b);
    // What storing the rows does to a true tie, which must stay with the lower index.
    const double noise = 0x1p-23 * std::sqrt(first.squared_terms + second.squared_terms) +
                         kRemainderUnit * (step(token_) + step(a) + step(b)) + 1e-12;
    return first.dot / std::sqrt(first.squared_norm) >
           second.dot / std::sqrt(second.squared_norm) + noise;
  }

 private:
  float step(int32_t token) const { return tokens_.rows.roundings[token].step; }

  CosineSums sums_with(int32_t partner) {
    for (const auto& [known, sums] : known_) {
      if (known == partner) return sums;
    }
    const Rows& rows = tokens_.rows;
    if (known_.empty()) {
      own_row_ = Buffer<float>(rows.depth());
      kernels_.restore_row(rows.row(token_), step(token_), own_row_.data());
    }
    known_.emplace_back(partner, kernels_.cosine_sums(rows.row(partner), step(partner),
                                                      own_row_.data(), tokens_.centre.data()));
    return known_.back().second;
  }

  const Kernels& kernels_;
  const Tokens& tokens_;
  const int32_t token_;
  Buffer<float> own_row_;
  std::vector<std::pair<int32_t, CosineSums>> known_;
};

}  // namespace

Nearest::Nearest(const Context& context, const Tokens& tokens, Index neighbors)
    : context_(context),
      tokens_(tokens),
      neighbors_(neighbors),
      slots_(neighbors + kRunnersUp),
      keys_(tokens.rows.count * slots_),
      counts_(tokens.rows.count, 0) {
  offer_zero_rows();
}

// Zero rows lie at distance 1 from all others, so only the first few can be anyone's neighbours.
void Nearest::offer_zero_rows() {
  std::vector<int32_t> zero_rows, first_rows(neighbors_ + 1);
  std::iota(first_rows.begin(), first_rows.end(), 0);
  const Index count = tokens_.rows.count;
  for (int32_t token = 0; token < count && Index(zero_rows.size()) < neighbors_; ++token) {
    if (!tokens_.nonzero[token]) zero_rows.push_back(token);
  }
  if (zero_rows.empty()) return;
  context_.for_ranges(count, 64, [&](Index first, Index last) {
    MeasuredPartners measured;
    const float one = 1;
    for (Index token = first; token < last; ++token) {
      const std::vector<int32_t>& partners = tokens_.nonzero[token] ? zero_rows : first_rows;
      measured.reset(slots_);
      measured.add(&one, 0, partners.data(), partners.size());
      merge(token, measured);
    }
  });
}

void Nearest::merge(Index token, MeasuredPartners& measured) {
  const Kernels& kernels = context_.kernels;
  const Key limit = key_at(token, slots_ - 1);
  float* distances = measured.values.data();
  int32_t* partners = measured.partners.data();
  const float ceiling = just_above(high_half<float>(limit));
  Index count =
      kernels.keep_below(distances, partners, 0, measured.count, ceiling, distances, partners);
  // Sorting is quadratic, so a long list is cut first. A partner may be the token itself.
  if (const Index needed = slots_ + 1; count > needed + 8) {
    const float threshold = kernels.threshold_for(distances, count, needed, needed + 2, ceiling);
    const Index half = measured.half();
    const Index kept = kernels.keep_below(distances, partners, 0, count, threshold,
                                          distances + half, partners + half);
    if (kept >= needed) distances += half, partners += half, count = kept;
  }

  measured.keys.resize(std::max<size_t>(measured.keys.size(), count + slots_ + kMaxLanes));
  Key *pool = measured.keys.data(), *end = pool;
  Key *held = keys_.at(token * slots_), *held_end = held + counts_[token];
  for (Index i = 0; i < count; ++i) {
    *end = make_key(distances[i], partners[i]);
    end += (*end < limit) & (partners[i] != token);
  }
  end = std::remove_if(pool, end, [&](Key key) { return std::binary_search(held, held_end, key); });
  if (end == pool) return;
  count = std::copy(held, held_end, end) - pool;
  sort_smallest(kernels, pool, count, slots_, held);
  counts_[token] = std::min(count, slots_);
}

void Nearest::assign(Index token, const Key* keys, Index count) {
  counts_[token] = std::min(count, slots_);
  std::copy_n(keys, counts_[token], keys_.at(token * slots_));
}

void Nearest::assign_duplicates(const std::vector<int32_t>& equal) {
  std::vector<Key> keys(slots_);
  for (Index i = 0; i < slots_; ++i) keys[i] = make_key(0.0f, equal[i]);
  for (const int32_t token : equal) {
    if (!tokens_.searched[token]) assign(token, keys.data(), slots_);
  }
}

Key Nearest::key_at(Index token, Index rank) const {
  return rank < counts_[token] ? keys_[token * slots_ + rank] : make_key(INFINITY, 0);
}

float Nearest::search_radius(Index token) const {
  if (!tokens_.searched[token]) return 0;
  return tokens_.rows.widened(std::sqrt(2 * high_half<float>(worst(token))));
}

// Only the last place decides whether an edge exists, so near ties for it are settled in double.
// The rivals lie in the search radius, and are therefore the same under every plan.
void Nearest::settle_last_place(Index token) {
  if (!tokens_.searched[token]) return;
  Key *keys = keys_.at(token * slots_), *end = keys + neighbors_;
  const float last = high_half<float>(end[-1]), width = kTieWidth * last;
  TieBreaker breaker(context_.kernels, tokens_, token);
  const auto nearer = [&](Key a, Key b) {
    return breaker.clearly_nearer(low_half<int32_t>(a), low_half<int32_t>(b));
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
  context_.for_each(tokens_.rows.count, 128, [&](Index token) {
    settle_last_place(token);
    const Key* __restrict keys = keys_.at(token * slots_);
    for (Index i = 0, count = neighbors_, start = token * count; i < count; ++i) {
      distances[start + i] = high_half<float>(keys[i]);
      indices[start + i] = low_half<int32_t>(keys[i]);
    }
  });
}

}  // namespace maviseg
