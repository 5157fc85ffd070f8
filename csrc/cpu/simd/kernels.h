// The inner loops, as one table per instruction set. Everything else is built once, for the
// baseline, and reaches vector code only through this table.
#pragma once

#include <cstdint>

namespace maviseg {

using Index = int64_t;

enum class Dtype { kFloat16, kBfloat16, kFloat32, kFloat64 };

// Floats in the widest vector. Padded lengths and the slack after lists are multiples of it.
constexpr Index kMaxLanes = 16;
// The right-hand operand of a product is a multiple of this wide.
constexpr Index kMaxPanel = 32;
// A matrix unit takes this many rows at once, and this many channels of each.
constexpr Index kUnitRows = 16, kUnitChannels = 64;
// `add_pair_distances` measures this many tokens against as many partners at once.
constexpr Index kCohort = 4;
// Rows whose products with a tile's columns fit the first cache.
constexpr Index kStrip = kMaxPanel;
// The longest list that `sort_smallest` takes.
constexpr Index kMostRanked = 384;

// c (rows x columns) = or += a * b. Strides are in elements. Element (k, j) of b lies at
// b[j / panel * b_panel + k * b_depth + j % panel], which covers packed and row-major storage.
template <class T, class Sum = T>
struct Product {
  Index rows, columns, depth;
  const T* a;
  Index a_row, a_depth;
  const T* b;
  Index b_panel, b_depth;
  Sum* c;
  Index c_row;
  bool accumulate = false;
  bool upper_only = false;  // blocks wholly below the diagonal may be left unwritten
  // As many elements as b has, which the next product needs: they are fetched during this one.
  const T* upcoming = nullptr;
};

// Each element is a pair of int16, and a product of elements is the pair's dot product. The sums of
// one call are exact, and must fit int32. a_depth is 1, and b_depth a panel.
using PairProduct = Product<int32_t, float>;

// c = a * b, of whole rows that `split_bytes` has laid out. Each sum is exact until it is stored.
struct ByteProduct {
  Index rows, columns, channels;  // multiples of kUnitRows and kUnitChannels
  const int16_t *a, *b;
  float* c;
  Index c_row;
  bool upper_only;
};

// A row rounded to int16: row = step * integers, to within `error` in Euclidean norm.
struct Rounding {
  float step, squared_norm, error, unused = 0;  // four, so that one load takes them all
};

// Where a rounded row lies: its integers are `slices` runs of `width`, `stride` apart. Adding its
// remainders, which are contiguous and in units of kRemainderUnit, gives it to float's precision.
struct SlicedRow {
  int16_t *integers, *remainders;
  Index slices, width, stride;
};
constexpr float kRemainderUnit = 0x1p-15f;

// Per-token terms that turn an integer dot product into a lower bound on a distance.
struct BoundTerms {
  const float *scale, *squared_norm, *error;
};

// A token's reach is its cutoff plus its error, or this if it wants no partner.
constexpr float kNoReach = -1e15f;
// Widens a squared reach past all that rounding can do to it.
constexpr float kOverRounding = 1 + 0x1p-20f;

// The products of the strip of cohorts from place `top` with the strips in places [left, right).
struct StripProducts {
  BoundTerms terms;
  const float *reaches, *reached;  // by place: in this sweep, and in the one before
  const float* errors;             // the widest of each strip
  Index top, cohorts, left, right;
  const float* dots;
  Index stride;
};

// sums[e * kCohort + i] belongs to rows partners[e] and owners[e - e % kCohort + i], for
// i < kCohort and e < count, which is a multiple of kCohort.
template <class T>
struct PairSlice {
  const T* rows;
  Index width;
  const int32_t *owners, *partners;
  Index count;
  float* sums;
};

struct Csr {
  const int32_t *row_offsets, *columns;
  const float* values;
};

// Consecutive rows of a sparse matrix. Either they have `shared` columns, each with a value for
// every row, or one after the other they have their `own`, in multiples of kEntryGroup.
constexpr Index kGroupRows = 4, kEntryGroup = 4;
struct RowGroup {
  Index first_column, first_value;
  int32_t shared, own[kGroupRows];
};

// Its columns are multiplied by kColumnScale, which leaves a factor that an address can take for
// free.
constexpr Index kColumnScale = 8;
struct GroupedRows {
  const RowGroup* groups;
  const int32_t* columns;
  const float* values;
};

// out = spread * P * in + restart * start + carry * out, on rows of `width` floats.
struct DiffuseStep {
  GroupedRows matrix;
  Index width;
  const float *in, *start;
  float* out;
  float spread, restart, carry;
};

// Scores below this count as this. It is far from overflowing in a weighted sum.
constexpr float kLowestScore = -1e30f;
// The classes that contend in a cell.
constexpr Index kContenders = 4;
constexpr Index kTallestBand = 32;

// Bilinear interpolation along one axis: target i takes share[i] of source after[i], and the rest
// from before[i]. The last target is repeated up to a multiple of kMaxLanes.
struct Taps {
  const int32_t *before, *after;
  const float* share;
  Index sources, targets;
};

// Up to kTallestBand rows of targets that lie between the same two rows of sources.
struct Band {
  Index first, rows;
};

// Contiguous planes of scores, and where they are sampled.
struct ScoreMap {
  const float* planes;
  Index classes;
  Taps down, across;
};

struct Photograph {
  const uint8_t* data;
  Index row_stride, pixel_stride, colour_stride;
};

// A contiguous plane of integers that are 1, 2, 4 or 8 bytes wide.
struct Labels {
  void* data;
  Index bytes;
};

// Every array of the cells has this layout, with a plane for each slot or colour. Its rows can be
// read and written up to a multiple of kMaxLanes.
struct CellLayout {
  Index slots, plane, stride;
};

// `width` is a multiple of kMaxLanes, and the number of `offsets` to a cell's neighbours one of 4.
struct CellRow {
  Index width, slots, plane, neighbors;
  const Index* offsets;
};

// The settled cells, and where the pixels lie among them.
struct CellMap {
  CellLayout layout;
  const float *colours, *beliefs;
  const int32_t *contenders, *winners;
  Taps down, across;
  Photograph photograph;
  float contrast;
};

// A class's value at a pixel is its own bilinear score plus `pull` times the cells' vote for it.
// Either may be null. Bands are those of the cells, if there are any.
struct PixelValues {
  const ScoreMap* own;
  const CellMap* cells;
  float pull;
  Index height, width;
};

// `label_bilinear` needs this many floats of scratch for each class.
constexpr Index kScratchPerClass = 2 * kMaxLanes + 3;

// Of two rows u and v: the sums of u v, of v v, and of (u v)^2.
struct CosineSums {
  double dot, squared_norm, squared_terms;
};

// A layer's weights lie in panels of this many outputs. Its rows are padded to a multiple of
// kLayerRows, which every instruction set's tile divides.
constexpr Index kLayerPanel = 16, kLayerRows = 96;

// c = a * b, exactly. An element packs two int16, or four bytes of which a's are unsigned. Element
// (k, j) of b lies at b[j / kLayerPanel * kLayerPanel * depth + k * kLayerPanel + j % kLayerPanel].
// Whole tiles are read and written, even past `rows` and `columns`.
struct LayerProduct {
  Index rows, columns, depth;  // a multiple of 8, and for bytes of 16
  const int32_t *a, *b, *b_end;
  int32_t* c;
  Index c_row;
};

enum class Integers { kWords, kSignedBytes, kUnsignedBytes };

// A rounded row stands for step * integers + base.
struct RowScale {
  float step, base;
};

struct LayerNorm {
  const float *gains, *shifts;
  float epsilon;
};

// x * sigmoid(x * p(min(x^2, largest_square))), where p has these terms. With zeros there is none.
struct Activation {
  float terms[4], largest_square;
};

// What turns each output's sum into its value. `biases` may be null.
struct Finish {
  const float *steps, *totals, *biases;
  Activation activation;
};

struct Kernels {
  const char* name;
  Index lanes;          // floats per vector; a product's panel is two vectors wide
  Index field_vectors;  // the widest row that `diffuse_step` takes

  // Writes the unit-length mean over `steps` rows, zero-padded to a multiple of kMaxLanes.
  // Returns 1, or 0 for an all-zero row, or -1 for a non-finite one.
  int (*unit_row)(const void* row, Dtype dtype, Index length, Index steps, Index step_stride,
                  float* out);
  // Rounds row - centre, where `centre` may be null. Any two results' slices have a dot product
  // that fits int32. Leaves the difference in `row`. Unless `upcoming` is null, as many bytes as
  // `row` has are fetched from there meanwhile.
  Rounding (*round_row)(float* row, const float* centre, const SlicedRow& out,
                        const void* upcoming);
  void (*restore_row)(const SlicedRow& row, float step, float* out);
  // The squared distance from the restored row to `other`.
  float (*squared_distance)(const SlicedRow& row, float step, const float* other);
  // Between the restored row and `other`, each with `centre` added back.
  CosineSums (*cosine_sums)(const SlicedRow& row, float step, const float* other,
                            const float* centre);

  void (*multiply_float)(const Product<float>&);
  void (*multiply_double)(const Product<double>&);
  void (*multiply_pairs)(const PairProduct&);
  // Both are null without a matrix unit. The first lays kUnitRows rows out for the second.
  void (*split_bytes)(const int16_t* rows, Index channels, bool as_columns, int16_t* out);
  void (*multiply_bytes)(const ByteProduct&);

  // Turns dot products into bounds. Symmetric to the bit in its two tokens, which the search
  // relies on.
  void (*lower_bounds)(BoundTerms row, BoundTerms columns, Index count, float* dots);
  // Appends to each cohort's list the places, from its own on, that are now in reach of a member or
  // have one in reach, and were not before. The lists are `room` apart, with kMaxLanes of slack.
  // Writes each strip's least squared distance to `gaps`. No square root is taken.
  void (*keep_close)(const StripProducts&, int32_t* lists, Index room, Index* counts, float* gaps);
  // Transposes 32-bit elements; `rows` and `columns` are multiples of 8.
  void (*transpose)(const void* in, Index rows, Index columns, Index in_stride, void* out,
                    Index out_stride);
  // Copies the values under `threshold` with their ids, which count up from `first_id` if `ids` is
  // null. Works in place. May read and write up to kMaxLanes past the ends. Returns how many.
  Index (*keep_below)(const float* values, const int32_t* ids, int32_t first_id, Index count,
                      float threshold, float* out_values, int32_t* out_ids);
  // A threshold with from `least` to `most` of the non-negative values below it. Where ties forbid
  // that, it is the tied value. It is `ceiling` if no more than `most` lie below that.
  float (*threshold_for)(const float* values, Index count, Index least, Index most, float ceiling);
  // Writes the `keep` smallest of up to kMostRanked distinct non-negative keys, in order. Needs
  // kMaxLanes of slack after `keys`.
  void (*sort_smallest)(int64_t* keys, Index count, Index keep, int64_t* out);

  // Adds the pairs' squared distances to their sums.
  void (*add_pair_distances)(const PairSlice<float>&);
  // Adds their dot products. The width is a multiple of 2 * kMaxLanes.
  void (*add_pair_dots)(const PairSlice<int16_t>&);

  // weights[i] = exp(-distances[i]^2 * own * weights[i]), or 0 if that is under 1e-300. Returns
  // their sum. Like the next, it reads and writes its scratch up to a multiple of kMaxLanes.
  double (*weigh_edges)(const float* distances, double own, Index count, double* weights);
  // values[i] = weights[i] * own * scales[i], or 0 if that is subnormal, and so slow to use.
  void (*scale_edges)(const double* weights, double own, const double* scales, Index count,
                      float* values);
  // The two rows are multiples of kGroupRows.
  void (*diffuse_step)(const DiffuseStep&, Index first_row, Index last_row);

  // Fills the band's slots with labels, in order, and with those classes' bilinear scores.
  void (*choose_contenders)(const ScoreMap&, Band, const CellLayout&, int32_t* contenders,
                            float* unary);
  // Writes width x neighbors weights, in an order of its own, that sum to `pull` for each cell.
  void (*weigh_neighbors)(const CellRow&, const float* colours, float contrast, float pull,
                          float* weights);
  // beliefs = softmax(unary + the weighted sum of the neighbours' beliefs before, unless null).
  // `contenders` is null if they are the same in every cell, and otherwise fills all the slots.
  void (*mean_field_step)(const CellRow&, const int32_t* contenders, const float* unary,
                          const float* weights, const float* before, float* beliefs);
  void (*find_winners)(const CellRow&, const int32_t* contenders, const float* beliefs,
                       int32_t* winners);

  // These three take whole images, and work on one band. Ties go to the lower label.
  void (*label_bilinear)(const ScoreMap&, Band, float* scratch, Labels labels);
  // If the pixels have scores of their own, `labels` must start as `label_bilinear` leaves it.
  void (*label_by_votes)(const PixelValues&, Band, Labels labels);
  void (*write_probabilities)(const PixelValues&, Band, Labels labels, const int32_t* classes,
                              Index count, float* planes);

  void (*normalise_row)(float* row, Index length, const LayerNorm&);
  // `length` is a multiple of kMaxLanes. Any two rows of words have a product that fits int32.
  RowScale (*round_for_layer)(const float* row, Index length, Integers, int32_t* out);
  void (*multiply_layer_words)(const LayerProduct&);
  void (*multiply_layer_bytes)(const LayerProduct&);
  // Writes `count` outputs from number `first` on. `residual` may be null.
  void (*finish_row)(const int32_t* sums, RowScale, const Finish&, Index first, Index count,
                     const float* residual, float* out);
  // The softmax of sums * scale * steps, but for its divisor, which it returns.
  float (*attention_weights)(const int32_t* sums, float scale, const float* steps, Index count,
                             float* out);
};

extern const Kernels kPortableKernels;
#if defined(__x86_64__)
extern const Kernels kAvx2Kernels;
extern const Kernels kAvx512BwKernels;
extern const Kernels kAvx512Kernels;
// Null unless the compiler, the processor and the system all know it. Call only with AVX-512.
const Kernels* amx_kernels();
// Whether Linux lets this process run those. Asking changes the process for good.
bool amx_is_granted();
#endif

}  // namespace maviseg
