#include "knn/shortlists.h"

namespace maviseg {
namespace {

constexpr Index kGrain = 32;
constexpr int32_t kOverflowed = -1;
// Rounding typically moves a distance by up to 1e-5 of the row's norm. One that is under this share
// of the norm is taken in float, so that the others are right to a few parts in 10,000.
constexpr float kClose = 1.0f / 32;

// The largest norm and error among these tokens, and the largest of their bounds.
std::pair<Rounding, float> widest_of(const Rows& rows, const int32_t* tokens, const float* bounds,
                                     Index count) {
  typedef float Four __attribute__((vector_size(16)));
  static_assert(sizeof(Rounding) == sizeof(Four));
  Four widest{};
  float farthest = 0;
  for (Index i = 0; i < count; ++i) {
    Four fields;
    std::memcpy(&fields, rows.roundings.at(tokens[i]), sizeof fields);
    widest = widest > fields ? widest : fields;
    farthest = farthest > bounds[i] ? farthest : bounds[i];
  }
  return {{widest[0], widest[1], widest[2]}, farthest};
}

// For keys that are all but in order.
void insertion_sort(Key* first, Key* last) {
  for (Key* next = first; next < last; ++next) {
    for (Key* key = next; key > first && key[0] < key[-1]; --key) std::swap(key[0], key[-1]);
  }
}

}  // namespace

Shortlists::Shortlists(const Context& context, const Tokens& tokens, Index neighbors)
    : context_(context),
      tokens_(tokens),
      neighbors_(neighbors),
      // Room for the neighbours, and for the rivals that rounding leaves beside the last of them.
      slots_(neighbors + neighbors / 4 + 16),
      bounds_(tokens.rows.count * slots_),
      radii_(tokens.rows.count),
      partners_(tokens.rows.count * slots_),
      counts_(tokens.rows.count) {
  for (Index token = 0; token < tokens.rows.count; ++token) clear(token);
}

void Shortlists::merge(Index token, MeasuredPartners& measured) {
  if (counts_[token] == kOverflowed) return;
  const Kernels& kernels = context_.kernels;
  const Rows& rows = tokens_.rows;
  float *bounds = measured.values.data() + measured.half(), &radius = radii_[token];
  if (radius < INFINITY) {
    measured.count =
        kernels.keep_below(measured.values.data(), measured.partners.data(), 0, measured.count,
                           radius, measured.values.data(), measured.partners.data());
    if (measured.count == 0) return;
  }
  measured.add(bounds_.at(token * slots_), 1, partners_.at(token * slots_), counts_[token]);
  int32_t* partners = measured.partners.data() + measured.half();
  const auto keep_below = [&](float threshold) {
    return kernels.keep_below(measured.values.data(), measured.partners.data(), 0, measured.count,
                              threshold, bounds, partners);
  };

  // Any `neighbors` partners show how far the last neighbour can be at most.
  const float threshold = kernels.threshold_for(measured.values.data(), measured.count, neighbors_,
                                                neighbors_ + 2, radius);
  if (const Index count = keep_below(just_above(threshold)); count >= neighbors_) {
    const auto [widest, farthest] = widest_of(rows, partners, bounds, count);
    // Twice widened, so as to hold the radius that measuring in float would give.
    const float most = rows.upper_bound(rows.roundings[token], widest, farthest);
    radius = std::min(radius, rows.widened(rows.widened(most)));
  }
  const Index count = keep_below(radius);
  counts_[token] = count > slots_ ? kOverflowed : count;
  std::copy_n(bounds, std::min(count, slots_), bounds_.at(token * slots_));
  std::copy_n(partners, std::min(count, slots_), partners_.at(token * slots_));
}

void Shortlists::clear(Index token) {
  counts_[token] = 0, radii_[token] = tokens_.searched[token] ? INFINITY : 0;
}

Shortlists::List Shortlists::operator[](Index token) const {
  return {bounds_.at(token * slots_), partners_.at(token * slots_), std::max(counts_[token], 0)};
}

bool Shortlists::overflowed(Index token) const { return counts_[token] == kOverflowed; }

void Shortlists::settle(std::vector<float>& thresholds, Nearest& nearest) {
  const Index count = tokens_.rows.count;
  // Zero rows are in no list, and lie just past this.
  const bool* nonzero = tokens_.nonzero.data();
  const float farthest = std::count(nonzero, nonzero + count, false) ? 1.414f : 4;
  context_.share(count, kGrain, [&](Ranges& ranges) {
    const Buffer<Key> keys(slots_), scratch(slots_ + kMaxLanes);
    const Buffer<float> own_row(tokens_.rows.depth());
    ranges.drain([&](Index first, Index last) {
      Index remeasured = 0;
      for (Index token = first; token < last; ++token) {
        if (counts_[token] == kOverflowed || radii_[token] > farthest) thresholds[token] = 0;
        if (!tokens_.searched[token] || thresholds[token] < radii_[token]) continue;
        remeasured += settle_token(token, keys.data(), scratch.data(), own_row.data());
        nearest.assign(token, keys.data(), counts_[token]);
      }
      remeasured_pairs += remeasured;
    });
  });
}

// Writes the token's list as sorted (cosine distance, partner) keys. The distances are those
// between the rounded rows, except where that could be the wrong side of the last place, or is
// close to 0. Returns how many it measured in float.
Index Shortlists::settle_token(Index token, Key* keys, Key* scratch, float* own_row) const {
  const Kernels& kernels = context_.kernels;
  const Rows& rows = tokens_.rows;
  const Rounding own = rows.roundings[token];
  const Index count = counts_[token];
  const auto key_of = [](float squared, int32_t partner) {
    return make_key(std::min(0.5f * squared, 2.0f), partner);
  };
  const int32_t* __restrict partners = partners_.at(token * slots_);
  const float* __restrict bounds = bounds_.at(token * slots_);
  const Rounding* __restrict roundings = rows.roundings.data();
  for (Index i = 0; i < count; ++i) {
    scratch[i] = key_of(rows.squared_estimate(own, roundings[partners[i]], bounds[i]), partners[i]);
  }
  sort_smallest(kernels, scratch, count, count, keys);

  Index remeasured = 0;
  const auto remeasure = [&](Key* first, Key* last) {
    for (Key* key = first; key < last; ++key) {
      if (remeasured++ == 0) kernels.restore_row(rows.row(token), own.step, own_row);
      const int32_t partner = low_half<int32_t>(*key);
      const float step = rows.roundings[partner].step;
      *key = key_of(kernels.squared_distance(rows.row(partner), step, own_row), partner);
    }
  };
  Key *const end = keys + count, *const rivals = keys + neighbors_;
  const Key close = key_of(kClose * kClose * own.squared_norm + 1e-18f, 0);
  remeasure(keys, std::find_if(keys, end, [=](Key key) { return key >= close; }));
  if (remeasured > 0) insertion_sort(keys, end);
  const Index close_ones = remeasured;
  if (rivals == end) return remeasured;

  const Rounding widest = widest_of(rows, partners, bounds, count).first;
  // Once all within the blur of the line after the last place are measured, everyone is on the
  // right side of it. Measuring moves the line a little, so the window may have to grow.
  const auto length = [](Key key) { return std::sqrt(2 * high_half<float>(key)); };
  for (Key *first = rivals, *last = rivals;;) {
    const float line = 0.5f * (length(rivals[-1]) + length(rivals[0])) + 1e-18f;
    const float blur =
        own.error + widest.error + 2 * rows.slack * (own.squared_norm + widest.squared_norm) / line;
    Key *from = first, *to = last;
    while (from > keys && length(from[-1]) >= line - blur) --from;
    while (to < end && length(*to) <= line + blur) ++to;
    if (from == first && to == last) break;
    remeasure(from, first), remeasure(last, to);
    insertion_sort(first = from, last = to);
  }
  if (remeasured > close_ones) insertion_sort(keys, end);
  return remeasured;
}

}  // namespace maviseg
