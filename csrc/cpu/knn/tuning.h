// The constants behind the search's plan. They affect its speed, and never which neighbours it
// finds.
//
// "Real features" are DINOv2's at N = 4096 and d = 3072 (docs/reference/performance.md).
#pragma once

#include "simd/kernels.h"

namespace maviseg::tuning {

// Up to this many tokens the sweep stores its whole triangle of bounds.
constexpr Index kMostTokensWhole = 2048;
// There, a row's cutoff is first sought under this multiple of the row before's.
constexpr float kCeilingOverLastCutoff = 1.3f;

// Costs of one multiply-add, in units of the sweep's int16 one. Measured on Zen 3 with AVX2.
constexpr double kFloatCost = 1.7;
// A survivor is measured for both of its tokens at once, and shares its loads with a cohort.
// Listing it and passing it on cost the same at any number of channels.
constexpr double kSurvivorCost = 1.8, kListingCost = 2500;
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

// Rounding whole rows of 3072 channels to int16 blurs a distance by about 2e-4 of their norm, and
// the distances within a cloud of noise differ by 1.3%. Below about this share of the norm, the
// blur wins.
constexpr float kNearDuplicate = 0.03f;

// Tokens whose survivors are counted to judge a basis: one panel of a product.
constexpr Index kProbeQueries = 32;
// The sample that they are compared with is this fraction of the tokens, within limits.
constexpr Index kProbeFraction = 32, kFewestProbeRows = 128, kMostProbeRows = 1024;
// Rows that a basis is fitted to, for each direction; and the fraction of the tokens between those.
constexpr Index kFewestRowsPerDirection = 4, kMostRowsPerDirection = 16, kFittingFraction = 16;

// Of the expected survivors: how many are measured first, and how many the sweep keeps. On real
// features, with Zen 3, these leave few lists too short.
constexpr double kFirstBatchShare = 0.7, kListShare = 2.8;
// Those get up to this many times the room, and together no more than all the lists had.
constexpr Index kLongerLists = 8;
// A guessed cutoff is the bound of this rank in a sample, which gets a list's length right to about
// a quarter.
constexpr Index kCutoffRank = 14;

// In Cholesky QR, a column whose squared length falls to this share is taken as dependent. Each is
// about a thousand times its type's rounding of the Gram matrix, or more.
constexpr double kDependentInFloat = 1e-4, kDependentInDouble = 1e-11;
// A basis this far from orthonormal for each direction gets a second pass, and one past the second
// limit in all is dropped. The departure is measured and enters the bounds, so it only loosens
// them.
constexpr float kSkewWorthAnotherPass = 1.5e-5f, kUselessSkew = 0.1f;
// Of the mean squared norm: what is added to a squared residual to keep its root clear of 0.
constexpr double kResidualFloor = 0.003;

}  // namespace maviseg::tuning
