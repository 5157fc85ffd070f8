#include "knn/plan.h"

#include <cmath>

#include "knn/tuning.h"

namespace maviseg {
namespace {

using namespace tuning;

Index fitting_rows(Index tokens, Index size) {
  return std::min(tokens / 2, std::clamp(tokens / kFittingFraction, kFewestRowsPerDirection * size,
                                         kMostRowsPerDirection * size));
}

// Tokens that no basis is fitted to, with exact distances from the first few to the rest.
class Probe {
 public:
  Probe(const Context& context, const Points& points, const int32_t* chosen, Index count)
      : context_(context),
        sample_(gather_points(context, points, chosen, count)),
        tokens_per_row_(static_cast<double>(points.count) / (count - 1)) {
    Buffer<float> queries(points.depth() * kProbeQueries);
    for (Index s = 0; s < points.slices; ++s) {
      for (Index k = 0; k < points.width; ++k) {
        for (Index q = 0; q < kProbeQueries; ++q) {
          queries[(s * points.width + k) * kProbeQueries + q] = sample_.row(s, q)[k];
        }
      }
    }
    dots_ = project(context, sample_, queries.data(), kProbeQueries);
  }

  // No `size` directions hold more than this share of the variance. The mean squared dot product
  // estimates the sum of squared eigenvalues, and Cauchy-Schwarz does the rest.
  double most_explained(Index size) const {
    double spread = 0, norms = 1e-30;
    const Index rows = sample_.count - kProbeQueries;
    for (Index q = 0; q < kProbeQueries; ++q) {
      double sum = 0, squares = 0;
      for (Index i = kProbeQueries; i < sample_.count; ++i) {
        const double dot = dots_[i * kProbeQueries + q];
        sum += dot, squares += dot * dot;
        norms += double{sample_.squared_norms[q]} * sample_.squared_norms[i];
      }
      spread += squares - sum * sum / rows;
    }
    return std::sqrt(size * std::max(spread, 0.0) / norms);
  }

  struct Outcome {
    double survivors;  // per token
    double explained;  // share of the variance that the basis holds
  };

  Outcome try_basis(const Basis& basis, Index neighbors) const {
    const Index count = sample_.count, size = basis.size;
    const Embedding embedding = embed(context_, sample_, basis);
    const Index rank = std::clamp<Index>(std::lround(neighbors / tokens_per_row_), 2, count - 2);
    std::atomic<Index> survivors{0};
    context_.for_ranges(kProbeQueries, kCohort, [&](Index first, Index) {
      const Index padded = round_up(count, kCohort);
      std::vector<float> bounds(padded * kCohort);
      std::vector<int32_t> owners(padded), partners(padded);
      for (Index i = 0; i < padded; ++i) {
        owners[i] = static_cast<int32_t>(first + i % kCohort);
        partners[i] = static_cast<int32_t>(std::min(i, count - 1));
      }
      context_.kernels.add_pair_distances(
          {embedding.values.data(), size, owners.data(), partners.data(), padded, bounds.data()});
      for (Index q = first; q < first + kCohort; ++q) {
        survivors += survivors_of(q, rank, bounds.data() + q - first, embedding.errors.data());
      }
    });
    double whole = 1e-30, rest = 0;
    for (Index i = 0; i < count; ++i) {
      whole += sample_.squared_norms[i];
      rest += std::pow(embedding.values[(i + 1) * size - 1], 2);
    }
    const double per_neighbor =
        std::max(static_cast<double>(survivors) / (kProbeQueries * rank), 1.0);
    return {per_neighbor * neighbors, 1 - rest / whole};
  }

 private:
  // The query's squared bounds are kCohort apart. Near-duplicates that whole rows couldn't tell
  // apart either cost the same under every plan, and aren't held against the basis.
  Index survivors_of(Index query, Index rank, const float* bounds, const float* errors) const {
    const float* norms = sample_.squared_norms.data();
    std::vector<float> exact(sample_.count);
    for (Index i = 0; i < sample_.count; ++i) {
      exact[i] = norms[query] + norms[i] - 2 * dots_[i * kProbeQueries + query];
    }
    // The query itself takes rank 0.
    std::nth_element(exact.begin(), exact.begin() + rank, exact.end());
    if (exact[rank] < kNearDuplicate * kNearDuplicate * norms[query]) return rank;
    const float search_radius = std::sqrt(exact[rank]) + errors[query];
    Index found = 0;
    for (Index i = 0; i < sample_.count; ++i) {
      found += i != query && std::sqrt(bounds[i * kCohort]) <= search_radius + errors[i];
    }
    return found;
  }

  const Context& context_;
  const Points sample_;
  const double tokens_per_row_;
  Buffer<float> dots_;
};

Plan screened_plan(Basis basis, Index neighbors, double survivors) {
  const double k = static_cast<double>(neighbors);
  return {std::move(basis),
          static_cast<Index>(std::clamp(kFirstBatchShare * survivors, 1.15 * k, 3 * k)) + 2,
          static_cast<Index>(std::clamp(kListShare * survivors, 2 * k, 4 * k + 120)) + 16};
}

}  // namespace

Plan make_plan(const Context& context, const Tokens& tokens, Index neighbors, Index basis_size) {
  const Points& points = tokens.points;
  const double n = static_cast<double>(points.count), d = static_cast<double>(points.depth());
  const Index probe_rows =
      std::clamp<Index>(points.count / kProbeFraction, kFewestProbeRows, kMostProbeRows);
  const std::vector<int32_t> sample =
      sample_tokens(tokens, probe_rows + fitting_rows(points.count, kLargestBasis));
  const Index sampled = sample.size();
  const auto fit = [&](Index size, Index skip) {
    const Index rows = std::min(fitting_rows(points.count, size), sampled - skip);
    return fit_basis(context, gather_points(context, points, sample.data() + skip, rows), size);
  };

  Plan best{Basis{}, neighbors + neighbors / 8 + 2, neighbors + neighbors / 2 + 16};
  if (basis_size > 0) return screened_plan(fit(basis_size, 0), neighbors, 0);
  if (basis_size == 0 || sampled < 2 * probe_rows) return best;

  // All costs are per token.
  const auto cost_of = [&](double size, double survivors) {
    return kFloatCost * d * size + n / 2 * size + kSurvivorCost * d * survivors;
  };
  const auto fitting_cost = [&](Index size) {
    return kFloatCost * d * size * (2 * fitting_rows(points.count, size) + probe_rows + 3 * size) /
           n;
  };
  double best_cost = n / 2 * d + kSurvivorCost * d * best.first_batch;
  double hoped_survivors = static_cast<double>(neighbors);
  std::unique_ptr<Probe> probe;
  for (Index size = kSmallestBasis; size <= kLargestBasis && size <= d / 2; size *= 2) {
    if (fitting_cost(size) > kFittingBudget * best_cost && size > kSmallestBasis * 2) break;
    if (fitting_cost(size) + cost_of(size, hoped_survivors) > best_cost) break;
    if (!probe) probe = std::make_unique<Probe>(context, points, sample.data(), probe_rows);
    // A basis that holds little more than its share of the variance rules nothing out.
    const double needed = kLeastExcessVariance + size / d;
    if (probe->most_explained(size) < needed) break;
    Basis basis = fit(size, probe_rows);
    const Probe::Outcome outcome = probe->try_basis(basis, neighbors);
    if (cost_of(size, outcome.survivors) < best_cost) {
      best_cost = cost_of(size, outcome.survivors);
      best = screened_plan(std::move(basis), neighbors, outcome.survivors);
    } else if (outcome.explained < needed) {
      break;
    }
    if (best.basis.size > 0)
      hoped_survivors = neighbors + (outcome.survivors - neighbors) / kGainOfDoubling;
  }
  return best;
}

}  // namespace maviseg
