#include "knn/knn.h"

#include "knn/rescan.h"
#include "knn/rounds.h"
#include "knn/shortlists.h"
#include "knn/tuning.h"

namespace maviseg {
namespace {

// A sweep that starts with no cutoffs keeps several times what it ends with. So where the products
// are cheap, each token's cutoff is first guessed from its bounds to a sample.
Candidates sweep(const Context& context, const Tokens& tokens, const Sketch& sketch,
                 const Plan& plan) {
  const Index count = sketch.count(), length = plan.list_length;
  if (plan.basis.size() == 0 || count <= tuning::kMostTokensWhole) {
    return {context, sketch, sketch, length};
  }
  const std::vector<int32_t> chosen = sample_tokens(tokens, tuning::kCutoffRank * count / length);
  const Sketch sample(context, {sketch.source(), chosen.data(), Index(chosen.size())},
                      tokens.nonzero.data());
  return {context, sketch, sketch, length + length / 2,
          Candidates(context, sketch, sample, tuning::kCutoffRank).cutoffs()};
}

}  // namespace

KnnReport knn(const Context& context, const Tokens& tokens, const Request& request,
              float* distances, int64_t* indices) {
  KnnReport report;
  Stopwatch stopwatch;
  const Plan plan = make_plan(context, tokens, request);
  report.basis_size = plan.basis.size();
  report.seconds.emplace_back("plan", stopwatch.lap());

  const bool whole = plan.basis.size() == 0;
  const Rows embedding = whole ? Rows() : embed(context, Selection(tokens.rows), plan.basis);
  const Sketch sketch(context, Selection(whole ? tokens.rows : embedding), tokens.nonzero.data());
  report.seconds.emplace_back("sketch", stopwatch.lap());

  const Candidates candidates = sweep(context, tokens, sketch, plan);
  report.seconds.emplace_back("sweep", stopwatch.lap());

  Nearest nearest(context, tokens, request.neighbors);
  Shortlists shortlists(context, tokens, request.neighbors);
  NeighborLists& neighbor_lists =
      request.rounded ? static_cast<NeighborLists&>(shortlists) : nearest;
  Progress progress;
  if (request.rounded && whole) {
    shortlists.take(candidates);
    progress.thresholds = candidates.cutoffs();
  } else {
    progress = measure_in_rounds(context, tokens, sketch, candidates, plan, neighbor_lists);
  }
  report.seconds.emplace_back("measure", progress.measuring_seconds);
  report.seconds.emplace_back("select", stopwatch.lap() - progress.measuring_seconds);

  if (request.rounded) shortlists.settle(progress.thresholds, nearest);
  std::vector<int32_t> unsettled;
  for (int32_t token = 0; token < tokens.rows.count; ++token) {
    if (progress.thresholds[token] < neighbor_lists.search_radius(token))
      unsettled.push_back(token);
  }
  report.rescanned_tokens = unsettled.size();
  report.seconds.emplace_back("settle", stopwatch.lap());

  const Index rescanned_pairs =
      rescan(context, tokens, sketch, std::move(unsettled), neighbor_lists, nearest);
  nearest.finish(distances, indices);
  report.seconds.emplace_back("rescan", stopwatch.lap());

  const Index late_pairs = shortlists.remeasured_pairs + rescanned_pairs;
  report.measured_pairs = progress.measured_pairs + late_pairs;
  report.float_pairs = request.rounded ? late_pairs : report.measured_pairs;
  return report;
}

}  // namespace maviseg
