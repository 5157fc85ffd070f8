#include "diffuse.h"

#include <cmath>

#include "tour.h"

namespace maviseg {
namespace {

// Steps times concepts. With fewer, finding the tour takes longer than it saves.
constexpr size_t kWorthATour = 256;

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
        first_(first),
        used_(used),
        width_(round_up(used, kernels.lanes)),
        size_(tokens * width_),
        values_(3 * size_) {}

  void load(const float* field, Index concepts, Index first, Index last) const {
    for (Index place = first; place < last; ++place) {
      float* row = values_.at(place * width_);
      const float* from = field + tour_.token_at(place) * concepts + first_;
      std::fill(std::copy_n(from, used_, row), row + width_, 0.0f);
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
    for (Index place = first; place < last; ++place) {
      std::copy_n(after(steps) + place * width_, used_,
                  out + tour_.token_at(place) * concepts + first_);
    }
  }

 private:
  float* after(size_t steps) const { return values_.at((1 + steps % 2) * size_); }

  const Kernels& kernels_;
  const Tour& tour_;
  const Index first_, used_, width_, size_;
  Buffer<float> values_;  // the start, and the last two steps
};

void run_schedule(const Context& context, const Tour& tour, Index tokens, const float* field,
                  Index concepts, const Schedule& schedule, float* out) {
  // Handing rows between cores after each step can cost more than reading the entries twice. So a
  // few concepts get narrow panels, and more threads can have their own. Up to two vectors wide, a
  // panel's sums are taken in the same order, so there the width may follow the threads.
  const bool few = concepts <= 2 * kFieldPanel;
  const bool enough_wide_ones =
      context.panel() == kFieldPanel && divide_up(concepts, kFieldPanel) >= context.threads;
  const Index widest = few && !enough_wide_ones ? kFieldPanel / 2 : kFieldPanel;
  const Index count = divide_up(concepts, widest);
  // All steps of these panels run back to back, so that their rows stay in the cache.
  const auto run = [&](const Context& team, Index first_panel, Index last_panel) {
    std::vector<Panel> panels;
    for (Index k = first_panel * widest; k < std::min(last_panel * widest, concepts); k += widest) {
      panels.emplace_back(context.kernels, tour, tokens, k, std::min(widest, concepts - k));
    }
    const auto for_rows = [&](auto body) {
      team.for_ranges(tokens, 128, [&](Index first, Index last) {
        for (const Panel& panel : panels) body(panel, first, last);
      });
    };
    for_rows([&](const Panel& panel, auto... rows) { panel.load(field, concepts, rows...); });
    for (size_t t = 0; t < schedule.size(); ++t) {
      for_rows([&](const Panel& panel, auto... rows) { panel.step(schedule, t, rows...); });
    }
    for_rows([&](const Panel& panel, auto... rows) {
      panel.store(schedule.size(), out, concepts, rows...);
    });
  };

  // Panels are independent. While there are enough, each thread takes its own and waits for nobody.
  const Index unshared = count - count % context.threads, together = few ? count : 1;
  context.for_each(unshared, 1, [&](Index panel) { run(context.alone(), panel, panel + 1); });
  for (Index panel = unshared; panel < count; panel += together) {
    run(context, panel, panel + together);
  }
}

}  // namespace

DiffuseOutcome diffuse(const Context& context, Csr matrix, Index tokens, Index capacity,
                       const float* field, Index concepts, const Schedules& schedules, float* out) {
  const Contrast contrast(context, field, tokens, concepts);
  const Schedule& schedule =
      contrast.suits_series(schedules.limits) ? schedules.series : schedules.definition;
  const Tour tour(context, matrix, tokens, capacity, schedule.size() * concepts >= kWorthATour);
  run_schedule(context, tour, tokens, field, concepts, schedule, out);
  const bool may_be_unreached = concepts > 1 && contrast.flat_tokens() > 0;
  return {contrast.finite(),
          may_be_unreached ? Contrast(context, out, tokens, concepts).flat_tokens() : 0};
}

}  // namespace maviseg
