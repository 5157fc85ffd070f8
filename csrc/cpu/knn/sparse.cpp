#include "knn/sparse.h"

#include "knn/tuning.h"
#include "runtime/buckets.h"

namespace maviseg {

bool search_sparse_rows(const Context& context, const Tokens& tokens, Index neighbors,
                        float* distances, int64_t* indices) {
  const std::vector<SparseRow>& rows = tokens.sparse_rows;
  if (rows.empty()) return false;
  const Index count = rows.size(), depth = tokens.rows.depth();
  const Buckets holders(context, depth, count, [&](Index first, Index last, auto send) {
    for (int32_t token = first; token < last; ++token) {
      for (const auto [channel, value] : rows[token]) send(channel, make_key(token, value));
    }
  });
  double products = 0;
  for (Index channel = 0; channel < depth; ++channel)
    products += std::pow(holders.count(channel), 2);
  if (tuning::kSparseCost * products > 0.5 * count * count * depth) return false;

  std::vector<double> squared_norms(count);
  for (Index token = 0; token < count; ++token) {
    for (const auto [channel, value] : rows[token]) squared_norms[token] += double{value} * value;
  }
  context.share(count, 32, [&](Ranges& ranges) {
    const Buffer<double> dots(count, 0);
    const Buffer<int32_t> met_by(count, -1), met(count + 1);
    const Buffer<Key> keys(count + kMaxLanes), sorted(neighbors);
    ranges.drain([&](Index first, Index last) {
      for (int32_t token = first; token < last; ++token) {
        Index listed = 0;
        met_by[token] = token;
        for (const SparseEntry own : rows[token]) {
          holders.for_each(own.channel, [&](Key key) {
            const int32_t partner = high_half<int32_t>(key);
            dots[partner] += double{own.value} * low_half<float>(key);
            met[listed] = partner;
            listed += std::exchange(met_by[partner], token) != token;
          });
        }
        dots[token] = 0;
        for (Index i = 0; i < listed; ++i) {
          // Equal rows give exactly 0, since their product is summed as their norms are.
          const double norms = std::sqrt(squared_norms[token] * squared_norms[met[i]]);
          const double cosine = std::exchange(dots[met[i]], 0) / norms;
          keys[i] = make_key(static_cast<float>(std::clamp(1 - cosine, 0.0, 2.0)), met[i]);
        }
        // Of those that it hasn't met, only the first can be its neighbours.
        const Index most = listed + neighbors;
        for (int32_t other = 0; other < count && listed < most; ++other) {
          if (met_by[other] != token) keys[listed++] = make_key(1.0f, other);
        }
        sort_smallest(context.kernels, keys.data(), listed, neighbors, sorted.data());
        for (Index i = 0; i < neighbors; ++i) {
          distances[token * neighbors + i] = high_half<float>(sorted[i]);
          indices[token * neighbors + i] = low_half<int32_t>(sorted[i]);
        }
      }
    });
  });
  return true;
}

}  // namespace maviseg
