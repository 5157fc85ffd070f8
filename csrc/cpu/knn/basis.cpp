#include "knn/basis.h"

#include <cmath>
#include <type_traits>

#include "knn/dots.h"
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

// Rounds the columns of a depth x size matrix, and measures how far from orthonormal that leaves
// them.
Basis rounded_basis(const Context& context, const Buffer<float>& columns, Index depth, Index size) {
  Basis basis{Rows(size, depth)};
  const Rows& directions = basis.directions;
  context.for_ranges(size, 16, [&](Index first, Index last) {
    const Buffer<float> rows(16 * depth);
    context.kernels.transpose(columns.at(first), depth, 16, size, rows.data(), depth);
    for (Index j = first; j < last; ++j) {
      directions.roundings[j] = context.kernels.round_row(rows.at((j - first) * depth), nullptr,
                                                          directions.row(j), nullptr);
    }
  });
  // The Frobenius norm bounds the spectral norm. The second term is the measurement's own error.
  const Buffer<float> g = project(context, Selection(directions), Selection(directions), size);
  double sum = 0;
  for (Index i = 0; i < size; ++i) {
    if (g[i * size + i] != 0) g[i * size + i] -= 1;
    for (Index j = 0; j < size; ++j) sum += double{g[i * size + j]} * g[i * size + j];
  }
  basis.skew = static_cast<float>(std::sqrt(sum) + 1.1 * size * projection_error(directions));
  return basis;
}

}  // namespace

// One step of subspace iteration, started from sample rows. On the real captures it leaves a
// quarter to a third fewer survivors than no step.
Basis fit_basis(const Context& context, const Selection& sample, Index size) {
  const Index depth = sample.rows.depth(), width = sample.rows.width;
  // The lengths of these columns fall off like the squared singular values. That range is too wide
  // to orthonormalise in float.
  const Buffer<float> weights = orthonormalise<double>(
      context, project(context, sample, sample.first(size - 1), size), sample.count, size);
  Buffer<float> columns(depth * size, 0);
  context.for_each(sample.rows.slices, 1, [&](Index s) {
    // Short runs, since rows a slice apart share few cache sets.
    constexpr Index kRun = 32;
    const Buffer<float> run(kRun * width);
    for (Index first = 0; first < sample.count; first += kRun) {
      const Index last = std::min(first + kRun, sample.count);
      sample.restore(context.kernels, s, first, last, run.data());
      context.kernels.multiply_float({width, size, last - first, run.data(), 1, width,
                                      weights.at(first * size), context.panel(), size,
                                      columns.at(s * width * size), size, first > 0});
    }
  });

  Basis basis;
  // Cholesky QR needs a second pass only on ill-conditioned input.
  for (int pass = 0; pass < 2; ++pass) {
    columns = orthonormalise<float>(context, columns, depth, size);
    basis = rounded_basis(context, columns, depth, size);
    if (basis.skew < tuning::kSkewWorthAnotherPass * size) break;
  }
  if (basis.skew < tuning::kUselessSkew) return basis;
  return rounded_basis(context, Buffer<float>(depth * size, 0), depth, size);
}

Rows embed(const Context& context, const Selection& selection, const Basis& basis) {
  const Index size = basis.size(), count = selection.count;
  const Buffer<float> coordinates = project(context, selection, Selection(basis.directions), size);
  // r comes from a difference of squares, whose error blows up as r nears 0. sqrt(r^2 + floor)
  // changes no faster than r, so it keeps the bound, and it stays clear of 0.
  double total = 0;
  for (Index i = 0; i < count; ++i) total += selection.rounding(i).squared_norm;
  const double floor = tuning::kResidualFloor * total / count + 1e-24;
  // Relative to the row's norm: the sums' rounding, and the basis not being quite orthonormal.
  const double sum_error = projection_error(selection.rows);
  const double drift = sum_error * std::sqrt(size) * (1 + basis.skew) + basis.skew;

  Rows embedding(count, size);
  context.share(count, kTile, [&](Ranges& ranges) {
    const Buffer<float> y(embedding.depth(), 0);
    ranges.drain([&](Index first, Index last) {
      for (Index i = first; i < last; ++i) {
        std::copy_n(coordinates.at(i * size), size, y.data());
        double sums[4] = {};
        for (Index k = 0; k < size; k += 4) {
          for (Index lane = 0; lane < 4; ++lane) sums[lane] += double{y[k + lane]} * y[k + lane];
        }
        const double whole = selection.rounding(i).squared_norm;
        const double rest = std::max(whole - (sums[0] + sums[1] + sums[2] + sums[3]), 0.0) + floor;
        const double rest_error = (2 * drift + drift * drift + sum_error) * whole;
        const double r = std::sqrt(rest);
        const double r_error = rest_error / (r + std::sqrt(std::max(rest - rest_error, floor)));
        y[size - 1] = static_cast<float>(r);
        Rounding& rounding = embedding.roundings[i];
        rounding = context.kernels.round_row(y.data(), nullptr, embedding.row(i), nullptr);
        rounding.error += selection.rounding(i).error + 1e-7 * r +
                          1.01 * std::sqrt(drift * drift * whole + r_error * r_error);
      }
    });
  });
  return embedding;
}

}  // namespace maviseg
