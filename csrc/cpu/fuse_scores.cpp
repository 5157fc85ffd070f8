#include "fuse_scores.h"

#include <cmath>
#include <mutex>
#include <numeric>

namespace maviseg {
namespace {

constexpr Index kGrain = 256;
using Columns = std::vector<Index>;

// g: subtracts the mean of all entries and divides by the median top-two margin.
struct Normaliser {
  std::vector<double> origins;  // of each row: the mean, or its own best where that is too far away
  double inverse_margin;

  double operator()(Index token, double value) const {
    return (value - origins[token]) * inverse_margin;
  }
};

// Rows are summed one by one and then in order, so the thread count changes no bit.
template <class T>
Normaliser fit_normaliser(const Context& context, const T* values, Index tokens, Index concepts,
                          const Columns& columns, double widest_offset) {
  std::vector<double> sums(tokens), margins(tokens), seconds(tokens), highs(tokens);
  context.for_each(tokens, kGrain, [&](Index token) {
    double sum = 0, best = -INFINITY, second = -INFINITY;
    for (const Index k : columns) {
      const double value = values[token * concepts + k];
      sum += value;
      second = std::max(second, std::min(best, value));
      best = std::max(best, value);
    }
    sums[token] = sum, seconds[token] = second, highs[token] = best;
    // One column has no margin, and a NaN would break the ordering that nth_element relies on.
    margins[token] = std::isfinite(best - second) ? best - second : 0;
  });
  const double mean = std::accumulate(sums.begin(), sums.end(), 0.0) / (tokens * columns.size());
  const double mean_margin = std::accumulate(margins.begin(), margins.end(), 0.0) / tokens;
  const auto median = margins.begin() + (tokens - 1) / 2;
  std::nth_element(margins.begin(), median, margins.end());
  const double margin = *median > 0 ? *median : mean_margin;
  // How far from the mean any token's two leaders both lie.
  const double offset = std::max(*std::max_element(seconds.begin(), seconds.end()) - mean,
                                 mean - *std::min_element(highs.begin(), highs.end()));
  if (!(margin > 0 && offset > widest_offset * margin)) highs.assign(tokens, mean);
  return {std::move(highs), margin > 0 ? 1 / margin : 1};
}

// Whether the low scores of the `suspects` are masks: all lie far beyond the scores that compete.
template <class T>
bool holds_masks(const T* scores, Index tokens, Index concepts, const Columns& suspects,
                 const ScoreLimits& limits) {
  double reach = 0, nearest = -INFINITY;
  for (const T* row = scores; row < scores + tokens * concepts; row += concepts) {
    double best = -INFINITY, second = -INFINITY;
    for (Index k = 0; k < concepts; ++k) {
      second = std::max(second, std::min<double>(best, row[k]));
      best = std::max<double>(best, row[k]);
    }
    if (second > limits.mask_value && best > second) reach = std::max({reach, best, -second});
    for (const Index k : suspects) {
      if (best > limits.mask_value && row[k] <= limits.mask_value)
        nearest = std::max<double>(nearest, row[k]);
    }
  }
  return reach > 0 && nearest > -INFINITY && nearest < -limits.mask_ratio * reach;
}

// The columns that are not ruled out. Says whether those are `finite`, and `partly_masked`.
template <class T>
Columns columns_in_use(const Context& context, const T* scores, Index tokens, Index concepts,
                       const ScoreLimits& limits, FuseOutcome& outcome) {
  std::vector<T> highs(concepts, -INFINITY), lows(concepts, INFINITY);
  std::mutex mutex;
  context.for_ranges(tokens, 2 * kGrain, [&](Index first, Index last) {
    std::vector<T> high(concepts, -INFINITY), low(concepts, INFINITY);
    for (const T* row = scores + first * concepts; row < scores + last * concepts;
         row += concepts) {
      for (Index k = 0; k < concepts; ++k) {
        const T value = row[k] == row[k] ? row[k] : T{INFINITY};
        high[k] = std::max(high[k], value), low[k] = std::min(low[k], value);
      }
    }
    const std::lock_guard<std::mutex> lock(mutex);
    for (Index k = 0; k < concepts; ++k) {
      highs[k] = std::max(highs[k], high[k]), lows[k] = std::min(lows[k], low[k]);
    }
  });
  // Every token's best score lies between these two.
  const double winners = std::max(std::abs(*std::max_element(highs.begin(), highs.end())),
                                  std::abs(*std::max_element(lows.begin(), lows.end())));
  outcome.finite = std::isfinite(winners);
  Columns columns, suspects;
  for (Index k = 0; k < concepts; ++k) {
    if (highs[k] == -INFINITY) continue;
    if (highs[k] <= limits.mask_value && highs[k] < -limits.mask_ratio * winners) continue;
    columns.push_back(k);
    outcome.finite &= lows[k] > -INFINITY;
    if (lows[k] <= limits.mask_value && highs[k] > limits.mask_value) suspects.push_back(k);
  }
  outcome.partly_masked =
      !suspects.empty() && holds_masks(scores, tokens, concepts, suspects, limits);
  return columns;
}

template <class T>
FuseOutcome fuse(const Context& context, const T* scores, Index tokens, Index concepts,
                 const float* similarities, const bool* has_prototype, double weight,
                 const ScoreLimits& limits, float* out) {
  FuseOutcome outcome;
  const Columns used = columns_in_use(context, scores, tokens, concepts, limits, outcome);
  Columns matched, ruled_out;
  for (Index k = 0; k < concepts; ++k) {
    if (!std::binary_search(used.begin(), used.end(), k)) {
      ruled_out.push_back(k);
    } else if (similarities && has_prototype[k]) {
      matched.push_back(k);
    }
  }
  if (similarities == nullptr) weight = 0;
  const Normaliser text =
      fit_normaliser(context, scores, tokens, concepts, used, limits.widest_offset);
  const Normaliser visual =
      matched.empty() ? Normaliser{}
                      : fit_normaliser(context, similarities, tokens, concepts, matched, INFINITY);

  std::atomic<bool> in_range{true};
  context.for_ranges(tokens, kGrain, [&](Index first, Index last) {
    const Buffer<double> row_values(concepts);
    for (Index token = first; token < last; ++token) {
      const Index row = token * concepts;
      // Beside columns that keep their text score, the matched ones are shifted to the same level.
      double shift = 0;
      if (matched.size() < used.size()) {
        for (const Index k : matched) {
          shift += (text(token, scores[row + k]) - visual(token, similarities[row + k])) /
                   matched.size();
        }
      }
      // Every column is computed, so that these loops can be vectorised.
      const T* __restrict own = scores + row;
      double* __restrict values = row_values.data();
      const double origin = text.origins[token], scale = text.inverse_margin;
      for (Index k = 0; k < concepts; ++k) {
        const double value = (own[k] - origin) * scale;
        values[k] = value + weight * value;
      }
      for (const Index k : matched) {
        values[k] = text(token, own[k]) + weight * (visual(token, similarities[row + k]) + shift);
      }
      for (const Index k : ruled_out) values[k] = 0;
      double beyond = 0;
      for (Index k = 0; k < concepts; ++k) {
        beyond = std::abs(values[k]) <= limits.largest ? beyond : 1;
        out[row + k] = static_cast<float>(values[k]);
      }
      if (beyond > 0) in_range = false;
      if (ruled_out.empty()) continue;
      // P has no negative entry, so a column that starts below the others everywhere stays there.
      float lowest = INFINITY;
      for (const Index k : used) lowest = std::min(lowest, out[row + k]);
      for (const Index k : ruled_out) out[row + k] = lowest - (1 + std::abs(lowest) / 1024);
    }
  });
  outcome.in_range = in_range;
  return outcome;
}

template <class T>
FuseOutcome average_and_fuse(const Context& context, const ScoreView& view,
                             const float* similarities, const bool* has_prototype, double weight,
                             const ScoreLimits& limits, float* out) {
  const auto run = [&](const auto* scores) {
    return fuse(context, scores, view.tokens, view.concepts, similarities, has_prototype, weight,
                limits, out);
  };
  const T* scores = static_cast<const T*>(view.data);
  if (view.steps == 1) return run(scores);
  const Index size = view.tokens * view.concepts;
  const Buffer<double> mean(size);
  context.for_ranges(size, 1 << 13, [&](Index first, Index last) {
    std::fill(mean.at(first), mean.at(last), 0.0);
    for (Index step = 0; step < view.steps; ++step) {
      for (Index i = first; i < last; ++i) mean[i] += scores[step * size + i] * (1.0 / view.steps);
    }
  });
  return run(mean.data());
}

}  // namespace

FuseOutcome fuse_scores(const Context& context, const ScoreView& scores, const float* similarities,
                        const bool* has_prototype, double weight, const ScoreLimits& limits,
                        float* out) {
  const auto run =
      scores.dtype == Dtype::kFloat64 ? average_and_fuse<double> : average_and_fuse<float>;
  return run(context, scores, similarities, has_prototype, weight, limits, out);
}

}  // namespace maviseg
