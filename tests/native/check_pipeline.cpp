// The whole CPU pipeline without Python, for `make check-arm`. Compares with dense doubles.
#include <cmath>
#include <cstdio>
#include <random>

#include "build_graph.h"
#include "diffuse.h"
#include "knn/knn.h"
#include "layers/linear.h"

using namespace maviseg;

namespace {

constexpr Index kTokens = 301, kNeighbors = 20, kConcepts = 37, kRank = 7, kSteps = 5;
using Doubles = std::vector<double>;

std::vector<float> gaussian(Index count, std::mt19937& random) {
  std::vector<float> values(count);
  std::normal_distribution<float> normal;
  for (float& value : values) value = normal(random);
  return values;
}

Doubles dense_distances(const std::vector<float>& x, Index channels) {
  const auto dot = [&](Index p, Index q) {
    double sum = 0;
    for (Index k = 0; k < channels; ++k) sum += double{x[p * channels + k]} * x[q * channels + k];
    return sum;
  };
  Doubles norms(kTokens), distances(kTokens * kTokens, INFINITY);
  for (Index p = 0; p < kTokens; ++p) {
    norms[p] = std::sqrt(dot(p, p));
    for (Index q = 0; q < p; ++q) {
      distances[p * kTokens + q] = distances[q * kTokens + p] = 1 - dot(p, q) / norms[p] / norms[q];
    }
  }
  return distances;
}

Doubles dense_diffusion(const Doubles& distances, const std::vector<float>& field) {
  Doubles sigma(kTokens), reach(kTokens), weights(kTokens * kTokens), degrees(kTokens);
  for (Index p = 0; p < kTokens; ++p) {
    Doubles row(distances.begin() + p * kTokens, distances.begin() + (p + 1) * kTokens);
    std::sort(row.begin(), row.end());
    sigma[p] = row[kRank - 1], reach[p] = row[kNeighbors - 1];
  }
  for (Index e = 0; e < kTokens * kTokens; ++e) {
    const Index p = e / kTokens, q = e % kTokens;
    if (distances[e] > std::max(reach[p], reach[q])) continue;
    degrees[p] += weights[e] = std::exp(-distances[e] * distances[e] / sigma[p] / sigma[q]);
  }
  Doubles current(field.begin(), field.end());
  for (Index step = 0; step < kSteps; ++step) {
    Doubles next(field.begin(), field.end());
    for (Index e = 0; e < kTokens * kTokens; ++e) {
      const Index p = e / kTokens, q = e % kTokens;
      for (Index k = 0; k < kConcepts && weights[e] > 0; ++k) {
        next[p * kConcepts + k] +=
            weights[e] / std::sqrt(degrees[p] * degrees[q]) * current[q * kConcepts + k];
      }
    }
    current = next;
  }
  return current;
}

// The largest error in the result.
double run(const Context& context, Index channels, const Request& request) {
  std::mt19937 random;
  std::vector<float> x = gaussian(kTokens * channels, random);
  for (size_t e = 0; e < x.size(); ++e) x[e] /= 1 + e % channels;
  const std::vector<float> field = gaussian(kTokens * kConcepts, random);

  constexpr Index kEdges = kTokens * kNeighbors;
  std::vector<float> distances(kEdges), values(2 * kEdges), found(field.size());
  std::vector<int64_t> indices(kEdges);
  std::vector<int32_t> offsets(kTokens + 1), columns(2 * kEdges);
  const FeatureView view{x.data(), Dtype::kFloat32, 1, kTokens, channels, 0, channels, 1};
  knn(context, read_tokens(context, view, true), request, distances.data(), indices.data());
  build_graph(context, distances.data(), indices.data(), kTokens, kNeighbors, kRank, offsets.data(),
              columns.data(), values.data());
  diffuse(context, {offsets.data(), columns.data(), values.data()}, kTokens, 2 * kEdges,
          field.data(), kConcepts, {Schedule(kSteps, {1, 1, 0}), {}, {}}, found.data());

  const Doubles expected = dense_diffusion(dense_distances(x, channels), field);
  double worst = 0;
  for (size_t e = 0; e < found.size(); ++e) {
    const double error = std::abs(found[e] - expected[e]);
    worst = std::isnan(error) ? INFINITY : std::max(worst, error);
  }
  return worst;
}

// The relative error of a linear layer with a quick GELU.
double run_layer(const Context& context, bool bytes) {
  constexpr Index kInputs = 70;
  std::mt19937 random;
  const auto x = gaussian(kTokens * kInputs, random), w = gaussian(kConcepts * kInputs, random);
  Weights weights{kConcepts, kInputs, bytes, nullptr, nullptr, nullptr};
  const Buffer<int32_t> words(weights.padded_outputs() * weights.depth());
  const Buffer<float> steps(weights.padded_outputs()), totals(weights.padded_outputs());
  weights.words = words.data(), weights.steps = steps.data(), weights.totals = totals.data();
  round_weights(context, w.data(), kInputs, weights);
  std::vector<float> found(kTokens * kConcepts);
  linear(context, {weights, nullptr, {}, {{1.702f}, 0}}, x.data(), kTokens, nullptr, found.data());
  double errors = 0, squares = 0;
  for (Index e = 0; e < kTokens * kConcepts; ++e) {
    double sum = 0;
    for (Index k = 0; k < kInputs; ++k)
      sum += x[e / kConcepts * kInputs + k] * w[e % kConcepts * kInputs + k];
    sum /= 1 + std::exp(-1.702 * sum);
    errors += (found[e] - sum) * (found[e] - sum), squares += sum * sum;
  }
  return std::sqrt(errors / squares);
}

}  // namespace

int main() {
  int passed = 0, failed = 0;
  for (const Kernels* kernels : supported_kernels()) {
    for (const bool bytes : {false, true}) {
      const double error = run_layer({kernels_named(kernels->name), 2}, bytes);
      std::printf("%s, a layer in int%d: error %.1e\n", kernels->name, bytes ? 8 : 16, error);
      ++(error < (bytes ? 0.015 : 2e-4) ? passed : failed);
    }
    for (const int channels : {70, 1030}) {
      for (const int basis_size : {0, 32}) {
        for (const bool rounded : {false, true}) {
          const double error =
              run({kernels_named(kernels->name), 2}, channels, {kNeighbors, rounded, basis_size});
          std::printf("%s, d = %d, basis %d, %s: error %.1e\n", kernels->name, channels, basis_size,
                      rounded ? "rounded" : "float", error);
          ++(error < (rounded ? 5e-4 : 1e-4) ? passed : failed);
        }
      }
    }
  }
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed > 0;
}
