// Applies a polynomial of the transition matrix to a field, one fused step per degree.
#pragma once

#include <array>
#include <vector>

#include "runtime/context.h"
#include "tour.h"

namespace maviseg {

// x[t + 1] = spread * P x[t] + restart * field + carry * x[t - 1], from x[0] = field and with no
// carry in the first step. Power iteration and Clenshaw's recurrence both take this form.
using Schedule = std::vector<std::array<float, 3>>;

// maviseg/backends/schedule.py explains these.
struct SeriesLimits {
  float faint_spread, faint_lead, widest_spread;
};

// `series` is a shorter schedule that equals `definition` up to a small share of the field's norm.
// It is used within its `limits`, where that can decide no label.
struct Schedules {
  Schedule definition, series;
  SeriesLimits limits;
};

struct DiffuseOutcome {
  bool finite;      // of the field
  Index unreached;  // tokens that end with the same score for each of several concepts
};

// Throws std::invalid_argument if the matrix points outside itself or its `capacity` entries.
DiffuseOutcome diffuse(const Context& context, Csr matrix, Index tokens, Index capacity,
                       const float* field, Index concepts, const Schedules& schedules, float* out,
                       KeptTour* kept = nullptr);

}  // namespace maviseg
