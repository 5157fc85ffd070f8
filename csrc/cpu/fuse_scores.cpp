#include "fuse_scores.h"

#include <cmath>
#include <numeric>

namespace maviseg {
namespace {

constexpr Index kGrain = 256;

// g: subtracts the mean of all entries and divides by the median top-two margin.
struct Normaliser {
  double mean, inverse_margin;

  double operator()(double value) const { return (value - mean) * inverse_margin; }
};

// Rows are summed one by one and then in order, so the thread count changes no bit.
template <class ValueAt>
Normaliser fit_normaliser(const Context& context, Index tokens, const std::vector<Index>& columns,
                          ValueAt value_at) {
  std::vector<double> sums(tokens), margins(tokens);
  context.for_each(tokens, kGrain, [&](Index token) {
    double sum = 0, best = -INFINITY, second = -INFINITY;
    for (const Index k : columns) {
      const double value = value_at(token, k);
      sum += value;
      second = std::max(second, std::min(best, value));
      best = std::max(best, value);
    }
    sums[token] = sum;
    // One column has no margin, and a NaN would break the ordering that nth_element relies on.
    margins[token] = std::isfinite(best - second) ? best - second : 0;
  });
  const double mean_margin = std::accumulate(margins.begin(), margins.end(), 0.0) / tokens;
  const auto median = margins.begin() + (tokens - 1) / 2;
  std::nth_element(margins.begin(), median, margins.end());
  return {std::accumulate(sums.begin(), sums.end(), 0.0) / (tokens * columns.size()),
          1 / (*median > 0       ? *median
               : mean_margin > 0 ? mean_margin
                                 : 1)};
}

}  // namespace

void fuse_scores(const Context& context, const double* scores, Index steps, Index tokens,
                 Index concepts, const float* similarities, const bool* has_prototype,
                 double weight, float* out) {
  const auto score = [=](Index token, Index k) {
    double sum = scores[token * concepts + k];
    if (steps == 1) return sum;
    for (Index step = 1; step < steps; ++step)
      sum += scores[(step * tokens + token) * concepts + k];
    return sum / steps;
  };
  const auto similarity = [=](Index token, Index k) { return similarities[token * concepts + k]; };
  std::vector<Index> all(concepts), matched;
  std::iota(all.begin(), all.end(), 0);
  if (similarities == nullptr) weight = 0;
  for (Index k = 0; similarities && k < concepts; ++k) {
    if (has_prototype[k]) matched.push_back(k);
  }
  const Normaliser text = fit_normaliser(context, tokens, all, score);
  const Normaliser visual =
      matched.empty() ? Normaliser{} : fit_normaliser(context, tokens, matched, similarity);

  context.for_each(tokens, kGrain, [&](Index token) {
    // Beside columns that keep their text score, the matched ones are shifted to the same
    // threshold.
    double shift = 0;
    if (matched.size() < all.size()) {
      for (const Index k : matched) {
        shift += (text(score(token, k)) - visual(similarity(token, k))) / matched.size();
      }
    }
    for (Index k = 0; k < concepts; ++k) {
      const double own = text(score(token, k));
      const bool visible = similarities && has_prototype[k];
      const double channel = visible ? visual(similarity(token, k)) + shift : own;
      out[token * concepts + k] = static_cast<float>(own + weight * channel);
    }
  });
}

}  // namespace maviseg
