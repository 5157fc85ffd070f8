#include "diffuse.h"

#include <cmath>
#include <stdexcept>

namespace maviseg {
namespace {

void check_matrix(const Context& context, Csr matrix, Index tokens, Index capacity) {
  const int32_t* offsets = matrix.row_offsets;
  if (offsets[0] != 0 || offsets[tokens] > capacity ||
      !std::is_sorted(offsets, offsets + tokens + 1)) {
    throw std::invalid_argument("graph has row offsets out of order or out of range");
  }
  context.for_ranges(offsets[tokens], 1 << 15, [&](Index first, Index last) {
    uint32_t outside = 0;
    for (Index e = first; e < last; ++e) {
      outside |= static_cast<uint32_t>(matrix.columns[e]) >= static_cast<uint32_t>(tokens);
    }
    if (outside) throw std::invalid_argument("graph has a column out of range");
  });
}

// How far apart each token's scores lie.
class Contrast {
 public:
  Contrast(const Context& context, const float* field, Index tokens, Index concepts)
      : spreads_(tokens), leads_(tokens) {
    context.for_each(tokens, 512, [&](Index token) {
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

void run_schedule(const Context& context, Csr matrix, Index tokens, const float* field,
                  Index concepts, const Schedule& schedule, float* out) {
  const Index widest = std::min(kFieldPanel, round_up(concepts, context.kernels.lanes));
  const Index panels = divide_up(concepts, kFieldPanel);
  // Whole steps of one panel run back to back, so that its rows stay in the cache.
  const auto run_panel = [&](const Context& team, Index panel, float* start) {
    const Index first = panel * kFieldPanel, used = std::min(kFieldPanel, concepts - first);
    const Index width = round_up(used, context.kernels.lanes);
    // The same share of rows in every step tends to stay with one thread, and in its cache.
    const Index grain = std::max<Index>(divide_up(tokens, team.threads), 128);
    float *current = start + tokens * widest, *previous = current + tokens * widest;
    team.for_each(tokens, grain, [&](Index token) {
      float* row = start + token * width;
      std::fill(std::copy_n(field + token * concepts + first, used, row), row + width, 0.0f);
      std::copy_n(row, width, current + token * width);
    });
    for (size_t t = 0; t < schedule.size(); ++t) {
      const auto [spread, restart, carry] = schedule[t];
      const DiffuseStep step{matrix,   width,  current, start,
                             previous, spread, restart, t ? carry : 0};
      team.for_affine_ranges(tokens, 256, [&](Index first_row, Index last_row) {
        context.kernels.diffuse_step(step, first_row, last_row);
      });
      std::swap(current, previous);
    }
    team.for_each(tokens, grain, [&](Index token) {
      std::copy_n(current + token * width, used, out + token * concepts + first);
    });
  };

  // Panels are independent. While there are enough, each thread takes its own and waits for nobody.
  const Index unshared = panels - panels % context.threads;
  if (unshared > 0) {
    context.share(unshared, 1, [&](Ranges& ranges) {
      const Buffer<float> scratch(3 * tokens * widest);
      ranges.drain([&](Index panel, Index) { run_panel(context.alone(), panel, scratch.data()); });
    });
  }
  for (Index panel = unshared; panel < panels; ++panel) {
    run_panel(context, panel, Buffer<float>(3 * tokens * widest).data());
  }
}

}  // namespace

DiffuseOutcome diffuse(const Context& context, Csr matrix, Index tokens, Index capacity,
                       const float* field, Index concepts, const Schedule& definition,
                       const Schedule& series, SeriesLimits limits, float* out) {
  check_matrix(context, matrix, tokens, capacity);
  const Contrast contrast(context, field, tokens, concepts);
  const Schedule& schedule = contrast.suits_series(limits) ? series : definition;
  run_schedule(context, matrix, tokens, field, concepts, schedule, out);
  const bool may_be_unreached = concepts > 1 && contrast.flat_tokens() > 0;
  return {contrast.finite(),
          may_be_unreached ? Contrast(context, out, tokens, concepts).flat_tokens() : 0};
}

}  // namespace maviseg
