#include "knn/knn.h"

#include <optional>

#include "knn/candidates.h"
#include "knn/crowds.h"
#include "knn/duplicates.h"
#include "knn/rescan.h"
#include "knn/rounds.h"
#include "knn/sparse.h"

namespace maviseg {
namespace {

// With whole rows, the sweep's bounds are the rounded distances themselves.
Progress sweep_whole_rows(const Context& context, const Tokens& tokens, const Sketch& sketch,
                          bool rounded, Shortlists& shortlists, Nearest& nearest) {
  Stopwatch stopwatch;
  Progress progress{offer_candidates(context, sketch, shortlists)};
  const double sweeping = stopwatch.lap();
  if (!rounded) {
    progress = measure_shortlists(context, tokens, shortlists, progress.thresholds, nearest);
  }
  progress.sweeping_seconds = sweeping;
  return progress;
}

// Returns the crowds, whose members now have their nearest among each other.
Crowds search_crowds(const Context& context, const Tokens& tokens, const Request& request,
                     const std::vector<int32_t>& unsettled, Nearest& nearest) {
  if (request.in_a_crowd) return {};
  const Index slots = nearest.slots();
  Crowds crowds = find_crowds(context, tokens.rows, unsettled, slots);
  for (const auto& crowd : crowds) {
    const Buffer<float> distances(crowd.size() * slots);
    const Buffer<int64_t> places(crowd.size() * slots);
    knn(context, centred_again(context, tokens, crowd), {slots, true, kChooseBasis, true},
        distances.data(), places.data());
    offer_crowd(context, tokens.rows, crowd, places.data(), nearest);
  }
  return crowds;
}

}  // namespace

KnnReport knn(const Context& context, Tokens tokens, const Request& request, float* distances,
              int64_t* indices) {
  KnnReport report;
  Stopwatch stopwatch;
  if (request.basis_size == kChooseBasis &&
      search_sparse_rows(context, tokens, request.neighbors, distances, indices)) {
    report.seconds.emplace_back("sparse", stopwatch.lap());
    return report;
  }
  Nearest nearest(context, tokens, request.neighbors);
  for (const auto& equal : set_aside_duplicates(context, tokens, nearest.slots() + 1)) {
    nearest.assign_duplicates(equal);
  }
  const Plan plan = make_plan(context, tokens, request);
  report.basis_size = plan.basis.size();
  report.seconds.emplace_back("plan", stopwatch.lap());

  const bool whole = plan.basis.size() == 0;
  const Rows embedding = whole ? Rows() : embed(context, Selection(tokens.rows), plan.basis);
  std::optional<Sketch> sketch;  // of every token, in order
  if (whole) sketch.emplace(context, Selection(tokens.rows), tokens.searched.data());
  report.seconds.emplace_back("sketch", stopwatch.lap());

  Shortlists shortlists(context, tokens, request.neighbors);
  NeighborLists& neighbor_lists =
      request.rounded ? static_cast<NeighborLists&>(shortlists) : nearest;
  Progress progress{std::vector<float>(tokens.rows.count)};  // which leaves all to the rescan
  if (!whole) {
    progress = measure_in_rounds(context, tokens, embedding, plan.first_batch, neighbor_lists);
  } else if (!plan.tied) {
    progress = sweep_whole_rows(context, tokens, *sketch, request.rounded, shortlists, nearest);
  }
  const double selecting = stopwatch.lap() - progress.sweeping_seconds - progress.measuring_seconds;
  report.seconds.emplace_back("sweep", progress.sweeping_seconds);
  report.seconds.emplace_back("measure", progress.measuring_seconds);
  report.seconds.emplace_back("select", selecting);

  if (request.rounded) shortlists.settle(progress.thresholds, nearest);
  std::vector<int32_t> unsettled;
  for (int32_t token = 0; token < tokens.rows.count; ++token) {
    if (progress.thresholds[token] < neighbor_lists.search_radius(token))
      unsettled.push_back(token);
  }
  report.rescanned_tokens = unsettled.size();
  report.seconds.emplace_back("settle", stopwatch.lap());

  Index late_pairs = shortlists.remeasured_pairs;
  if (!unsettled.empty()) {
    const Crowds crowds = search_crowds(context, tokens, request, unsettled, nearest);
    if (!sketch) sketch.emplace(context, Selection(embedding), tokens.searched.data());
    late_pairs +=
        rescan(context, tokens, *sketch, std::move(unsettled), crowds, neighbor_lists, nearest);
  }
  nearest.finish(distances, indices);
  report.seconds.emplace_back("rescan", stopwatch.lap());

  report.measured_pairs = progress.measured_pairs + late_pairs;
  report.float_pairs = request.rounded ? late_pairs : report.measured_pairs;
  return report;
}

}  // namespace maviseg
