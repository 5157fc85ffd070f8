#include "knn/basis.h"

#include <cmath>
#include <type_traits>

#include "knn/tuning.h"

namespace maviseg {
namespace {

// The upper triangle of m^T m, for a row-major rows x size matrix.
template <class T>
Buffer<double> gram(const Context& context, const float* m, Index rows, Index size) {
  constexpr Index kParts = 4, kRun = 64;
  const Index panel = context.panel() * sizeof(float) / sizeof(T);
  Buffer<T> parts(kParts * size * size, 0);
  context.for_each(kParts, 1, [&](Index part) {
    Buffer<T> run(kRun * size);
    for (Index first = part * kRun; first < rows; first += kParts * kRun) {
      const Index depth = std::min(kRun, rows - first);
      std::copy_n(m + first * size, depth * size, run.data());
      const Product<T> product{size, size,       depth, run.data(), 1,
                               size, run.data(), panel, size,       parts.at(part * size * size),
                               size, true,       true};
      if constexpr (std::is_same_v<T, float>) {
        context.kernels.multiply_float(product);
      } else {
        context.kernels.multiply_double(product);
      }
    }
  });
  Buffer<double> total(size * size, 0);
  for (Index part = 0; part < kParts; ++part) {
    for (Index i = 0; i < size * size; ++i) total[i] += parts[part * size * size + i];
  }
  return total;
}

// R^-1 of the Cholesky factorisation g = R^T R, destroying g. Columns that all but lie in the span
// of earlier ones come out as zero.
Buffer<float> inverse_factor(const Buffer<double>& g, Index size, double dependent) {
  // Elimination on [g | I] leaves R^-T on the right.
  Buffer<double> right(size * size, 0), original(size);
  Buffer<float> inverse(size * size, 0);
  for (Index i = 0; i < size; ++i) right[i * size + i] = 1, original[i] = g[i * size + i];
  for (Index i = 0; i < size; ++i) {
    const double pivot = g[i * size + i];
    if (!(pivot > dependent * original[i] && pivot > 1e-24)) continue;
    const double scale = 1 / std::sqrt(pivot);
    for (Index k = 0; k <= i; ++k) inverse[k * size + i] = right[i * size + k] * scale;
    for (Index j = i + 1; j < size; ++j) {
      const double factor = g[i * size + j] / pivot;
      for (Index k = j; k < size; ++k) g[j * size + k] -= factor * g[i * size + k];
      for (Index k = 0; k <= i; ++k) right[j * size + k] -= factor * right[i * size + k];
    }
  }
  return inverse;
}

// Cholesky QR, with the Gram matrix summed in T.
template <class T>
Buffer<float> orthonormalise(const Context& context, const Buffer<float>& m, Index rows,
                             Index size) {
  const double dependent =
      std::is_same_v<T, float> ? tuning::kDependentInFloat : tuning::kDependentInDouble;
  const Buffer<float> inverse =
      inverse_factor(gram<T>(context, m.data(), rows, size), size, dependent);
  Buffer<float> out(rows * size);
  context.for_ranges(rows, 96, [&](Index first, Index last) {
    context.kernels.multiply_float({last - first, size, size, m.at(first * size), size, 1,
                                    inverse.data(), context.panel(), size, out.at(first * size),
                                    size});
  });
  return out;
}

// The Frobenius norm bounds the spectral norm, and double makes the measurement's own error vanish.
float measure_skew(const Context& context, const Basis& basis, Index depth) {
  const Buffer<double> g = gram<double>(context, basis.directions.data(), depth, basis.size);
  double sum = 0;
  for (Index i = 0; i < basis.size; ++i) {
    const double diagonal = g[i * basis.size + i];
    if (diagonal != 0) sum += (diagonal - 1) * (diagonal - 1);
    for (Index j = i + 1; j < basis.size; ++j) sum += 2 * std::pow(g[i * basis.size + j], 2);
  }
  return static_cast<float>(std::sqrt(sum) + 1e-7);
}

}  // namespace

// One step of subspace iteration, started from sample rows. On the real captures it leaves a
// quarter to a third fewer survivors than no step.
Basis fit_basis(const Context& context, const Points& sample, Index size) {
  const Index depth = sample.depth(), width = sample.width;
  Buffer<float> directions(depth * size, 0);
  context.for_each(depth / kMaxLanes, 16, [&](Index block) {
    const Index first = block * kMaxLanes;
    for (Index j = 0; j < std::min(size - 1, sample.count); ++j) {
      const float* from = sample.row(first / width, j) + first % width;
      for (Index k = 0; k < kMaxLanes; ++k) directions[(first + k) * size + j] = from[k];
    }
  });
  // The lengths of these columns fall off like the squared singular values. That range is too wide
  // to orthonormalise in float.
  const Buffer<float> weights = orthonormalise<double>(
      context, project(context, sample, directions.data(), size), sample.count, size);
  context.for_each(sample.slices, 1, [&](Index s) {
    // Short runs, since rows a slice apart share few cache sets.
    constexpr Index kRun = 32;
    for (Index first = 0; first < sample.count; first += kRun) {
      context.kernels.multiply_float({width, size, std::min(kRun, sample.count - first),
                                      sample.row(s, first), 1, width, weights.at(first * size),
                                      context.panel(), size, directions.at(s * width * size), size,
                                      first > 0});
    }
  });

  Basis basis{size, std::move(directions)};
  // Cholesky QR needs a second pass only on ill-conditioned input.
  for (int pass = 0; pass < 2 && (pass == 0 || !(basis.skew < tuning::kSkewWorthAnotherPass));
       ++pass) {
    basis.directions = orthonormalise<float>(context, basis.directions, depth, size);
    basis.skew = measure_skew(context, basis, depth);
  }
  if (!(basis.skew < tuning::kUselessSkew)) return {size, Buffer<float>(depth * size, 0)};
  return basis;
}

Embedding embed(const Context& context, const Points& points, const Basis& basis) {
  const Index size = basis.size;
  Embedding embedding{size, project(context, points, basis.directions.data(), size),
                      Buffer<float>(points.count)};
  // r comes from a difference of squares, whose error blows up as r nears 0. sqrt(r^2 + floor)
  // changes no faster than r, so it keeps the bound, and it stays clear of 0.
  double total = 0;
  for (Index i = 0; i < points.count; ++i) total += points.squared_norms[i];
  const double floor = tuning::kResidualFloor * total / points.count + 1e-24;
  // Relative to the point's norm: the sums' rounding, and the basis not being quite orthonormal.
  const double drift = points.sum_error() * std::sqrt(size) * (1 + basis.skew) + basis.skew;

  context.for_each(points.count, 256, [&](Index i) {
    float* y = embedding.values.at(i * size);
    double sums[4] = {};
    for (Index k = 0; k < size; k += 4) {
      for (Index lane = 0; lane < 4; ++lane) sums[lane] += double{y[k + lane]} * y[k + lane];
    }
    const double whole = points.squared_norms[i];
    const double rest = std::max(whole - (sums[0] + sums[1] + sums[2] + sums[3]), 0.0) + floor;
    const double rest_error = (2 * drift + drift * drift + points.sum_error()) * whole;
    const double r = std::sqrt(rest);
    const double r_error = rest_error / (r + std::sqrt(std::max(rest - rest_error, floor)));
    y[size - 1] = static_cast<float>(r);
    embedding.errors[i] =
        static_cast<float>(1.01 * std::sqrt(drift * drift * whole + r_error * r_error) + 1e-7 * r);
  });
  return embedding;
}

}  // namespace maviseg
