// The constants behind the search's plan. They affect its speed, and never its result.
//
// "Real features" are DINOv2's at N = 4096 and d = 3072, as docs/performance.md describes them.
#pragma once

#include "simd/kernels.h"

namespace maviseg::tuning {

// Costs of one multiply-add, in units of the sweep's int16 one. Measured on Zen 3 with AVX2.
constexpr double kFloatCost = 1.7;
// A survivor is measured for both of its tokens at once, and shares its loads with a cohort.
// Chosen on Skylake, where 2 and 3 are as fast as each other on real features.
constexpr double kSurvivorCost = 3.0;
// What fitting a basis past the second size may spend, as a share of the best plan so far. Chosen,
// not measured.
constexpr double kFittingBudget = 0.12;

// On real features 64 directions leave 100 to 214 survivors a token, and 256 leave 70 to 104.
constexpr Index kSmallestBasis = 64, kLargestBasis = 256;
// Doubling the basis divides the needless survivors by two to three, on real features.
constexpr double kGainOfDoubling = 2.5;
// A basis must hold this much more of the variance than its share of the channels. Gaussian
// features hold no more than their share. Chosen, not measured.
constexpr double kLeastExcessVariance = 0.2;

// Rounding whole rows of 3072 channels to int16 blurs a distance by about 7e-4 of their norm, and
// the distances within a cloud of noise differ by 1.3%. Below about this share of the norm, the
// blur wins.
constexpr float kNearDuplicate = 0.1f;

// Tokens whose survivors are counted to judge a basis: one panel of a product.
constexpr Index kProbeQueries = 32;
// The sample that they are compared with is this fraction of the tokens, within limits.
constexpr Index kProbeFraction = 32, kFewestProbeRows = 128, kMostProbeRows = 1024;
// Rows that a basis is fitted to, for each direction; and the fraction of the tokens between those.
constexpr Index kFewestRowsPerDirection = 4, kMostRowsPerDirection = 16, kFittingFraction = 16;

// Of the expected survivors: how many are measured first, and how many the sweep keeps. On real
// features, with Zen 3, these leave few tokens to rescan.
constexpr double kFirstBatchShare = 0.7, kListShare = 2.2;

// In Cholesky QR, a column whose squared length falls to this share is taken as dependent. Each is
// about a thousand times its type's rounding of the Gram matrix, or more.
constexpr double kDependentInFloat = 1e-4, kDependentInDouble = 1e-11;
// A basis this far from orthonormal gets a second pass, and one past the second limit is dropped.
// The departure is measured and enters the bounds, so it only loosens them.
constexpr float kSkewWorthAnotherPass = 2e-4f, kUselessSkew = 0.1f;
// Of the mean squared norm: what is added to a squared residual to keep its root clear of 0.
constexpr double kResidualFloor = 0.003;

}  // namespace maviseg::tuning
