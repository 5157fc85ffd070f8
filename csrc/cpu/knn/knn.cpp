#include "knn/knn.h"

#include <numeric>

#include "knn/rescan.h"
#include "knn/rounds.h"
#include "runtime/stopwatch.h"

namespace maviseg {

KnnReport knn(const Context& context, const Tokens& tokens, Index neighbors, Index basis_size,
              float* distances, int64_t* indices) {
  KnnReport report;
  Stopwatch stopwatch;
  const Plan plan = make_plan(context, tokens, neighbors, basis_size);
  report.seconds.emplace_back("plan", stopwatch.lap());

  const Embedding embedding =
      plan.basis.size > 0 ? embed(context, tokens.points, plan.basis) : Embedding{};
  std::vector<int32_t> everyone(tokens.points.count);
  std::iota(everyone.begin(), everyone.end(), 0);
  const Sketch sketch(context, tokens, embedding, std::move(everyone));
  report.seconds.emplace_back("sketch", stopwatch.lap());

  const Candidates candidates(context, sketch, tokens.points.count, plan.list_length);
  report.seconds.emplace_back("sweep", stopwatch.lap());

  Nearest nearest(context, tokens, neighbors);
  const Rounds rounds(context, tokens, candidates, plan.first_batch, nearest);
  report.seconds.emplace_back("measure", rounds.measuring_seconds);
  report.seconds.emplace_back("select", stopwatch.lap() - rounds.measuring_seconds);

  const RescanReport rescanned =
      rescan(context, tokens, embedding, sketch, rounds.thresholds(), nearest);
  nearest.finish(distances, indices);
  report.seconds.emplace_back("rescan", stopwatch.lap());

  report.basis_size = plan.basis.size;
  report.measured_pairs = rounds.measured_pairs + rescanned.measured_pairs;
  report.rescanned_tokens = rescanned.tokens;
  return report;
}

}  // namespace maviseg
