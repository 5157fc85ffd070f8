#include "diffuse.h"

#include <cmath>

namespace maviseg {
namespace {

// Steps times concepts. With fewer, finding the tour takes longer than it saves.
constexpr size_t kWorthATour = 256;
// Entries of a row that sum to less than this move its product less than rounding it to float does.
// They are left out wherever the series may be used, whose error is measured the same way.
constexpr float kUnderRounding = 0x1p-24f;

// How far apart each token's scores lie.
class Contrast {
 public:
  Contrast(const Context& context, const float* field, Index tokens, Index concepts)
      : spreads_(tokens), leads_(tokens) {
    context.for_each(tokens, 256, [&](Index token) {
      const float* row = field + token * concepts;
      float low = INFINITY, best = -INFINITY, second = -INFINITY;
      bool finite = true;
      for (Index k = 0; k < concepts; ++k) {
        finite &= std::isfinite(row[k]);
        second = std::max(second, std::min(best, row[k]));
        low = std::min(low, row[k]), best = std::max(best, row[k]);
      }
      spreads_[token] = best - low, leads_[token] = best - second;
      if (!finite) finite_ = false;
    });
  }

  bool finite() const { return finite_; }
  Index flat_tokens() const { return std::count(spreads_.begin(), spreads_.end(), 0.0f); }

  bool suits_series(SeriesLimits limits) const {
    if (!finite_) return false;
    const auto [least, most] = std::minmax_element(spreads_.begin(), spreads_.end());
    const float faint = limits.faint_lead * *most;
    const size_t close =
        std::count_if(leads_.begin(), leads_.end(), [=](float x) { return x < faint; });
    return limits.faint_spread * *most < *least && *most < limits.widest_spread &&
           close <= leads_.size() / 4;
  }

 private:
  std::vector<float> spreads_, leads_;
  std::atomic<bool> finite_{true};
};

// Some of the field's concepts, with the tokens in the tour's order.
class Panel {
 public:
  Panel(const Kernels& kernels, const Tour& tour, Index tokens, Index first, Index used)
      : kernels_(kernels),
        tour_(tour),
        tokens_(tokens),
        first_(first),
        used_(used),
        width_(round_up(used, kernels.lanes)),
        size_(tour.places() * width_),
        values_(3 * size_) {}

  void load(const float* field, Index concepts, Index first, Index last) const {
    std::fill(values_.at(first * width_), values_.at(last * width_), 0.0f);
    for (Index place = first; place < std::min(last, tokens_); ++place) {
      const float* from = field + tour_.token_at(place) * concepts + first_;
      std::copy_n(from, used_, values_.at(place * width_));
    }
    std::copy(values_.at(first * width_), values_.at(last * width_), after(0) + first * width_);
  }

  void step(const Schedule& schedule, size_t t, Index first, Index last) const {
    const auto [spread, restart, carry] = schedule[t];
    kernels_.diffuse_step({tour_.matrix(), width_, after(t), values_.data(), after(t + 1), spread,
                           restart, t ? carry : 0},
                          first, last);
  }

  void store(size_t steps, float* out, Index concepts, Index first, Index last) const {
    for (Index place = first; place < std::min(last, tokens_); ++place) {
      std::copy_n(after(steps) + place * width_, used_,
                  out + tour_.token_at(place) * concepts + first_);
    }
  }

 private:
  float* after(size_t steps) const { return values_.at((1 + steps % 2) * size_); }

  const Kernels& kernels_;
  const Tour& tour_;
  const Index tokens_, first_, used_, width_, size_;
  Buffer<float> values_;  // the start, and the last two steps
};

void run_schedule(const Context& context, const Tour& tour, Index tokens, const float* field,
                  Index concepts, const Schedule& schedule, float* out) {
  const Kernels& kernels = context.kernels;
  // Handing rows between cores after each step can cost more than reading the entries twice. So
  // each thread has panels of its own, unless they would be too narrow to gain by shared columns.
  const Index vectors = divide_up(concepts, kernels.lanes), threads = context.threads;
  const bool apart = vectors >= (tour.mostly_shared() ? 2 : 1) * threads;
  // Rows that share nothing load from all over the panel, so theirs is kept small for the cache.
  const Index widest = tour.mostly_shared() ? kernels.field_vectors : 2 * kMaxLanes / kernels.lanes;
  const Index count = round_up(divide_up(vectors, widest), apart ? threads : 1);
  // All steps of a panel run back to back, so that its rows stay in the cache.
  const auto run = [&](const Context& team, Index number) {
    const Index first = vectors * number / count * kernels.lanes;
    const Index last = std::min(vectors * (number + 1) / count * kernels.lanes, concepts);
    const Panel panel(kernels, tour, tokens, first, last - first);
    const auto for_rows = [&](auto body) { team.for_ranges(tour.places(), 128, body); };
    for_rows([&](auto... rows) { panel.load(field, concepts, rows...); });
    for (size_t t = 0; t < schedule.size(); ++t) {
      for_rows([&](auto... rows) { panel.step(schedule, t, rows...); });
    }
    for_rows([&](auto... rows) { panel.store(schedule.size(), out, concepts, rows...); });
  };
  if (apart) return context.for_each(count, 1, [&](Index panel) { run(context.alone(), panel); });
  for (Index panel = 0; panel < count; ++panel) run(context, panel);
}

}  // namespace

DiffuseOutcome diffuse(const Context& context, Csr matrix, Index tokens, Index capacity,
                       const float* field, Index concepts, const Schedules& schedules, float* out,
                       KeptTour* kept) {
  const Contrast contrast(context, field, tokens, concepts);
  const bool series = contrast.suits_series(schedules.limits);
  const Schedule& schedule = series ? schedules.series : schedules.definition;
  const bool reorder = schedule.size() * concepts >= kWorthATour;
  const float negligible = series ? kUnderRounding : 0;
  std::optional<Tour> own;
  const Tour& tour = kept ? kept->of(context, matrix, tokens, capacity, reorder, negligible)
                          : own.emplace(context, matrix, tokens, capacity, reorder, negligible);
  run_schedule(context, tour, tokens, field, concepts, schedule, out);
  const bool may_be_unreached = concepts > 1 && contrast.flat_tokens() > 0;
  return {contrast.finite(),
          may_be_unreached ? Contrast(context, out, tokens, concepts).flat_tokens() : 0};
}

}  // namespace maviseg
