// All the stages for one image. It gives the bits that they give one by one, without the trips back
// to Python, whose code each stage has pushed out of the cache, and with only scratch in between.
#pragma once

#include "diffuse.h"
#include "fuse_scores.h"
#include "knn/knn.h"

namespace maviseg {

struct RefineSettings {
  bool check_finite;
  Request search;
  Index bandwidth_rank;
  Prototypes prototypes;  // none, or one for each concept
  const bool* has_prototype;
  double weight;
  ScoreLimits score_limits;
  Schedules schedules;
};

using RefineOutcome = std::pair<FuseOutcome, DiffuseOutcome>;

RefineOutcome refine(const Context& context, const ScoreView& scores, const FeatureView& features,
                     const RefineSettings& settings, float* out);

}  // namespace maviseg
