#include "diffuse.h"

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

}  // namespace

std::array<float, 2> spread_range(const Context& context, const float* field, Index tokens,
                                  Index concepts) {
  Buffer<float> spreads(tokens);
  context.for_each(tokens, 512, [&](Index token) {
    const float* row = field + token * concepts;
    float low = row[0], high = row[0];
    for (Index k = 1; k < concepts; ++k) low = std::min(low, row[k]), high = std::max(high, row[k]);
    spreads[token] = high - low;
  });
  const auto [least, most] = std::minmax_element(spreads.data(), spreads.at(tokens));
  return {*least, *most};
}

void diffuse(const Context& context, Csr matrix, Index tokens, Index capacity, const float* field,
             Index concepts, const Schedule& schedule, float* out) {
  check_matrix(context, matrix, tokens, capacity);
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
      ranges.drain(
          [&](Index panel, Index) { run_panel({context.kernels, 1}, panel, scratch.data()); });
    });
  }
  for (Index panel = unshared; panel < panels; ++panel) {
    run_panel(context, panel, Buffer<float>(3 * tokens * widest).data());
  }
}

}  // namespace maviseg
