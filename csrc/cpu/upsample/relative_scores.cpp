#include "upsample/relative_scores.h"

#include <cmath>

namespace maviseg {
namespace {

// Scores that are worth a thread.
constexpr Index kGrain = 1 << 16;

template <class T>
void meet_class(const T* __restrict scores, Index count, T label, T* __restrict best,
                T* __restrict second, T* __restrict winners) {
  for (Index i = 0; i < count; ++i) {
    const T value = scores[i] == scores[i] ? scores[i] : T{INFINITY}, leader = best[i];
    const T loser = value < leader ? value : leader, runner_up = second[i], winner = winners[i];
    second[i] = loser > runner_up ? loser : runner_up;
    winners[i] = value > leader ? label : winner;
    best[i] = value > leader ? value : leader;
  }
}

// The median lead of the best score over the second, or else the mean lead, or else 1.
template <class T>
T typical_margin(const std::vector<T>& best, std::vector<T> margins) {
  double mean = 0;
  for (size_t i = 0; i < best.size(); ++i) {
    const T margin = best[i] - margins[i];
    margins[i] = std::isfinite(margin) ? margin : 0;
    mean += margins[i] / static_cast<double>(best.size());
  }
  const auto median = margins.begin() + (margins.size() - 1) / 2;
  std::nth_element(margins.begin(), median, margins.end());
  return *median > 0 ? *median : static_cast<T>(mean) > 0 ? static_cast<T>(mean) : 1;
}

}  // namespace

template <class T>
bool relative_scores(const Context& context, const T* scores, Index classes, Index tokens,
                     bool only_winners, float* planes) {
  // The winners are held as T, so that one comparison selects in all three.
  std::vector<T> best(tokens, -INFINITY), second(tokens, -INFINITY), winners(tokens);
  const Index grain = round_up(divide_up(kGrain, classes), 256);
  context.for_ranges(tokens, grain, [&](Index first, Index last) {
    for (Index k = 0; k < classes; ++k) {
      meet_class<T>(scores + k * tokens + first, last - first, k, &best[first], &second[first],
                    &winners[first]);
    }
  });
  const T margin = typical_margin(best, std::move(second));
  std::vector<bool> kept(classes, !only_winners);
  for (const T winner : winners) kept[static_cast<Index>(winner)] = true;

  context.for_each(classes, divide_up(kGrain, tokens), [&](Index k) {
    const T* __restrict own = scores + k * tokens;
    const T* __restrict top = best.data();
    float* __restrict out = planes + k * tokens;
    const Index count = tokens;
    if (!kept[k]) return (void)std::fill_n(out, count, kLowestScore);
    for (Index i = 0; i < count; ++i) {
      const float value = static_cast<float>((own[i] - top[i]) / margin);
      out[i] = value > kLowestScore ? value : kLowestScore;
    }
  });
  return std::all_of(best.begin(), best.end(), [](T value) { return std::isfinite(value); });
}

template bool relative_scores(const Context&, const float*, Index, Index, bool, float*);
template bool relative_scores(const Context&, const double*, Index, Index, bool, float*);

}  // namespace maviseg
