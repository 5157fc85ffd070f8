#include "knn/plan.h"

#include "knn/dots.h"
#include "knn/tuning.h"

namespace maviseg {
namespace {

using namespace tuning;

Index fitting_rows(Index tokens, Index size) {
  return std::min(tokens / 2, std::clamp(tokens / kFittingFraction, kFewestRowsPerDirection * size,
                                         kMostRowsPerDirection * size));
}

// Tokens that no basis is fitted to, with the distances from the first few to the rest.
class Probe {
 public:
  Probe(const Context& context, const Selection& sample)
      : context_(context),
        sample_(sample),
        tokens_per_row_(static_cast<double>(sample.rows.count) / (sample.count - 1)),
        dots_(dots_with_queries(sample)) {}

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
        norms += double{sample_.rounding(q).squared_norm} * sample_.rounding(i).squared_norm;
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
    const Index count = sample_.count;
    const Rows embedding = embed(context_, sample_, basis);
    const Buffer<float> embedded_dots = dots_with_queries(Selection(embedding)),
                        y(embedding.depth());
    const Index rank = rank_for(neighbors);
    const Index survivors = count_survivors(rank, Selection(embedding), embedded_dots);
    double whole = 1e-30, rest = 0;
    for (Index i = 0; i < count; ++i) {
      context_.kernels.restore_row(embedding.row(i), embedding.roundings[i].step, y.data());
      whole += sample_.rounding(i).squared_norm;
      rest += std::pow(y[basis.size() - 1], 2);
    }
    const double per_neighbor =
        std::max(static_cast<double>(survivors) / (kProbeQueries * rank), 1.0);
    return {per_neighbor * neighbors, 1 - rest / whole};
  }

  // The share of all pairs that are not neighbours, and that even whole rows' bounds would leave.
  double tied_share(Index neighbors) const {
    const Index rank = rank_for(neighbors);
    return (count_survivors(rank, sample_, dots_) / double{kProbeQueries} - rank) / sample_.count;
  }

 private:
  Index rank_for(Index neighbors) const {
    return std::clamp<Index>(std::lround(neighbors / tokens_per_row_), 2, sample_.count - 2);
  }

  Index count_survivors(Index rank, const Selection& sketches, const Buffer<float>& dots) const {
    Index survivors = 0;
    for (Index q = 0; q < kProbeQueries; ++q) survivors += survivors_of(q, rank, sketches, dots);
    return survivors;
  }

  Buffer<float> dots_with_queries(const Selection& rows) const {
    return project(context_, rows, rows.first(kProbeQueries), kProbeQueries);
  }

  static float distance(const Selection& rows, const Buffer<float>& dots, Index query, Index i) {
    const float norms = rows.rounding(query).squared_norm + rows.rounding(i).squared_norm;
    return std::sqrt(std::max(norms - 2 * dots[i * kProbeQueries + query], 0.0f));
  }

  // Near-duplicates that whole rows couldn't tell apart either cost the same under every plan, and
  // aren't held against the basis.
  Index survivors_of(Index query, Index rank, const Selection& sketches,
                     const Buffer<float>& dots) const {
    std::vector<float> exact(sample_.count);
    for (Index i = 0; i < sample_.count; ++i) exact[i] = distance(sample_, dots_, query, i);
    // The query itself takes rank 0.
    std::nth_element(exact.begin(), exact.begin() + rank, exact.end());
    if (exact[rank] < kNearDuplicate * std::sqrt(sample_.rounding(query).squared_norm)) return rank;
    const float search_radius = exact[rank] + sketches.rounding(query).error;
    Index found = 0;
    for (Index i = 0; i < sample_.count; ++i) {
      found += i != query &&
               distance(sketches, dots, query, i) <= search_radius + sketches.rounding(i).error;
    }
    return found;
  }

  const Context& context_;
  const Selection sample_;
  const double tokens_per_row_;
  const Buffer<float> dots_;
};

Plan screened_plan(Basis basis, Index neighbors, double survivors) {
  const double k = static_cast<double>(neighbors);
  return {std::move(basis),
          static_cast<Index>(std::clamp(kFirstBatchShare * survivors, 1.15 * k, 3 * k)) + 2};
}

}  // namespace

Plan make_plan(const Context& context, const Tokens& tokens, const Request& request) {
  const Index neighbors = request.neighbors, basis_size = request.basis_size;
  const bool rounded = request.rounded;
  const Rows& rows = tokens.rows;
  const double n = static_cast<double>(rows.count), d = static_cast<double>(rows.depth());
  const Index probe_rows =
      std::clamp<Index>(rows.count / kProbeFraction, kFewestProbeRows, kMostProbeRows);
  const std::vector<int32_t> sample =
      sample_tokens(tokens, probe_rows + fitting_rows(rows.count, kLargestBasis));
  const Index sampled = sample.size();
  const auto fit = [&](Index size, Index skip) {
    const Index count = std::min(fitting_rows(rows.count, size), sampled - skip);
    return fit_basis(context, {rows, sample.data() + skip, count}, size);
  };

  Plan best{};
  if (basis_size > 0 && sampled > 0) return screened_plan(fit(basis_size, 0), neighbors, 0);
  if (basis_size == 0 || sampled < 2 * probe_rows) return best;

  // All costs are per token.
  const double survivor_cost = kSurvivorCost * d * (rounded ? 1 : kFloatCost) + kListingCost;
  const auto cost_of = [&](double size, double survivors) {
    return d * size + n / 2 * size + survivor_cost * survivors;
  };
  const auto fitting_cost = [&](Index size) {
    return d * size *
           ((1 + kFloatCost) * (fitting_rows(rows.count, size) + 2 * size) + probe_rows) / n;
  };
  double best_cost = n / 2 * d + (rounded ? 0 : survivor_cost * neighbors);
  double hoped_survivors = static_cast<double>(neighbors);
  std::unique_ptr<Probe> probe;
  for (Index size = kSmallestBasis; size <= kLargestBasis && size <= d / 2; size *= 2) {
    if (fitting_cost(size) > kFittingBudget * best_cost && size > kSmallestBasis * 2) break;
    if (fitting_cost(size) + cost_of(size, hoped_survivors) > best_cost) break;
    if (!probe)
      probe = std::make_unique<Probe>(context, Selection(rows, sample.data(), probe_rows));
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
    if (best.basis.size() > 0)
      hoped_survivors = neighbors + (outcome.survivors - neighbors) / kGainOfDoubling;
  }
  best.tied = probe && best.basis.size() == 0 && probe->tied_share(neighbors) > kTiedShare;
  return best;
}

}  // namespace maviseg
