// The inner loops of the pixel read-out. Each works along a row, a vector of cells or pixels at a
// time.
#pragma once

#include "vector.h"

namespace maviseg {
namespace {

// For x <= 0, to within 3e-7 of the result, or of 1e-26 where that is larger.
inline Floats exponential(Floats x) {
  x = larger(x, splat(-60.0f));
  const Floats twos = (x * 1.44269504f + kRoundToNearest) - kRoundToNearest;
  const Floats rest = (x - twos * 0.693359375f) + twos * 2.12194440e-4f;
  Floats series = splat(1.0f / 720);
  constexpr float kTerms[] = {1.0f / 120, 1.0f / 24, 1.0f / 6, 0.5f, 1.0f, 1.0f};
  for (const float term : kTerms) {
    series = multiply_add(series, rest, splat(term));
  }
  return series * (Floats)((__builtin_convertvector(twos, Ints) + 127) << 23);
}

inline Floats likeness(Floats red, Floats green, Floats blue, float contrast) {
  const Floats squares = multiply_add(red, red, multiply_add(green, green, blue * blue));
  const Floats root = multiply_add(squares, splat(1 / (contrast * contrast)), splat(1.0f));
  return 1 / (root * root);
}

void weigh_neighbors(const CellRow& row, const float* colours, float contrast, float pull,
                     float* weights) {
  for (Index x = 0; x < row.width; x += kLanes, weights += row.neighbors * kLanes) {
    const float *red = colours + x, *green = red + row.plane, *blue = green + row.plane;
    Floats total{};
    for (Index j = 0; j < row.neighbors; ++j) {
      const Index at = row.offsets[j];
      const Floats weight = likeness(load(red + at) - load(red), load(green + at) - load(green),
                                     load(blue + at) - load(blue), contrast);
      store(weights + j * kLanes, weight);
      total += weight;
    }
    const Floats scale = pull / total;
    for (Index j = 0; j < row.neighbors; ++j)
      store(weights + j * kLanes, load(weights + j * kLanes) * scale);
  }
}

void mean_field_step(const CellRow& row, Index classes, const float* unary, const float* weights,
                     const float* before, float* beliefs) {
  for (Index x = 0; x < row.width; x += kLanes) {
    Floats best = splat(-__builtin_inff()), total{};
    for (Index at = x; at < classes * row.plane; at += row.plane) {
      Floats sums[4] = {load(unary + at)};
      for (Index j = 0; before && j < row.neighbors; j += 4) {
        MAVISEG_UNROLL
        for (Index i = 0; i < 4; ++i) {
          const Floats weight = load(weights + x * row.neighbors + (j + i) * kLanes);
          sums[i] = multiply_add(weight, load(before + at + row.offsets[j + i]), sums[i]);
        }
      }
      const Floats logit = (sums[0] + sums[1]) + (sums[2] + sums[3]);
      store(beliefs + at, logit);
      best = larger(best, logit);
    }
    for (Index at = x; at < classes * row.plane; at += row.plane) {
      const Floats odds = exponential(load(beliefs + at) - best);
      store(beliefs + at, odds);
      total += odds;
    }
    const Floats scale = 1 / total;
    for (Index at = x; at < classes * row.plane; at += row.plane)
      store(beliefs + at, load(beliefs + at) * scale);
  }
}

void label_run(const PixelRun& run, int32_t* labels) {
  for (Index x = 0; x < run.length; x += kLanes) {
    const Floats right = load(run.rightward + x), left = 1 - right;
    const float down = run.downward, up = 1 - down;
    Floats weights[4] = {left * up, right * up, left * down, right * down};
    if (run.colours) {
      const Floats red = load(run.colours[0] + x), green = load(run.colours[1] + x),
                   blue = load(run.colours[2] + x);
      MAVISEG_UNROLL
      for (Index i = 0; i < 4; ++i) {
        const float* corner = run.corner_colours + 3 * i;
        weights[i] *= likeness(red - corner[0], green - corner[1], blue - corner[2], run.contrast);
      }
    }
    Floats best = splat(-__builtin_inff());
    Ints winner{};
    for (const Candidate* each = run.candidates; each < run.candidates + run.count; ++each) {
      Floats value = weights[0] * each->values[0];
      MAVISEG_UNROLL
      for (Index i = 1; i < 4; ++i) value = multiply_add(weights[i], splat(each->values[i]), value);
      winner = value > best ? splat(each->label) : winner;
      best = larger(value, best);
    }
    store(labels + x, winner);
  }
}

}  // namespace
}  // namespace maviseg
