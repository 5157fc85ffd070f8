// The constants behind the search's plan. They affect its speed, and never which neighbours it
// finds.
//
// "Real features" are DINOv2's at N = 4096 and d = 3072 (docs/reference/performance.md).
#pragma once

#include "simd/kernels.h"

namespace maviseg::tuning {

// Up to this many tokens the sweep stores its whole triangle of bounds.
constexpr Index kMostTokensWhole = 2048;
// There, a row's partners are first sought under this multiple of the row before's search radius.
constexpr float kCutoffOverRadius = 1.25f;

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

// Where this share of all pairs would needlessly survive even whole rows' bounds, there is no
// sweep. A cohort would then want most partners, for one of its members' sakes or for theirs.
constexpr double kTiedShare = 0.12;
// In the rescan, a tile's bounds cost about a third as much as measuring all of it. After a tile
// that they left fuller than this, up to 2^kMostDoublings - 1 tiles go without.
constexpr double kUselessBoundsShare = 0.8;
constexpr Index kMostDoublings = 4;

// A crowd gets a search of its own if it has this many tokens for each neighbour that is kept.
constexpr Index kFewestSlotsInACrowd = 12;

// Rows are kept as sparse ones too if no more than one entry in this many is nonzero.
constexpr Index kSparseShare = 16;
// The cost of a product between two of their entries, with its share of the selection.
constexpr double kSparseCost = 400;

// Tokens whose survivors are counted to judge a basis: one panel of a product.
constexpr Index kProbeQueries = 32;
// The sample that they are compared with is this fraction of the tokens, within limits.
constexpr Index kProbeFraction = 32, kFewestProbeRows = 128, kMostProbeRows = 1024;
// Rows that a basis is fitted to, for each direction; and the fraction of the tokens between those.
constexpr Index kFewestRowsPerDirection = 4, kMostRowsPerDirection = 16, kFittingFraction = 16;

// Of the expected survivors: how many are measured first.
constexpr double kFirstBatchShare = 0.6;
// That batch's cutoff is guessed as the bound of this rank in a sample, which gets its size right
// to about a third.
constexpr Index kCutoffRank = 10;
// Tokens are put in order by the nearest of a few landmarks, so that a tile holds like ones.
constexpr Index kTokensPerLandmark = 192;
// The second round's batches for a token that the first left short of neighbours.
constexpr Index kBatchesUnbounded = 4;
// A round measures no more than this many batches a token. Those that need more are rescanned.
constexpr Index kMostBatches = 8;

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
