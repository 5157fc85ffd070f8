#include "refine.h"

#include "build_graph.h"

namespace maviseg {

RefineOutcome refine(const Context& context, const ScoreView& scores, const FeatureView& features,
                     const RefineSettings& settings, float* out) {
  const Index count = scores.tokens, neighbors = settings.search.neighbors;
  const Index edges = count * neighbors;
  const Buffer<float> distances(edges);
  const Buffer<int64_t> indices(edges);
  const Buffer<float> similarities(count * settings.prototypes.count);
  knn(context,
      read_tokens(context, features, settings.check_finite, settings.prototypes,
                  similarities.data()),
      settings.search, distances.data(), indices.data());

  const Buffer<int32_t> row_offsets(count + 1), columns(2 * edges);
  const Buffer<float> values(2 * edges), field(count * scores.concepts);
  build_graph(context, distances.data(), indices.data(), count, neighbors, settings.bandwidth_rank,
              row_offsets.data(), columns.data(), values.data());
  const float* matched = settings.prototypes.count > 0 ? similarities.data() : nullptr;
  const FuseOutcome fused = fuse_scores(context, scores, matched, settings.has_prototype,
                                        settings.weight, settings.score_limits, field.data());
  return {fused, diffuse(context, {row_offsets.data(), columns.data(), values.data()}, count,
                         2 * edges, field.data(), scores.concepts, settings.schedules, out)};
}

}  // namespace maviseg
