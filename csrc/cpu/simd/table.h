// Instantiates every kernel. Include it after defining an instruction set's primitives:
// kProductRows, multiply_add, square_root, splat_four, sum_each, permute, mask_below,
// compress_below and transpose_block. Lane i of sum_each(v) is the sum of v[i], for kLanes vectors.
#pragma once

#include "diffuse.h"
#include "distances.h"
#include "edges.h"
#include "layer_product.h"
#include "layers.h"
#include "multiply.h"
#include "rounding.h"
#include "rows.h"
#include "select.h"
#include "upsample_bilinear.h"
#include "upsample_cells.h"
#include "upsample_votes.h"

namespace maviseg {
namespace {

constexpr Kernels make_table(const char* name) {
  Kernels table{};
  table.name = name;
  table.lanes = kLanes;
  table.field_vectors = kFieldVectors;
  table.unit_row = unit_row;
  table.round_row = round_row;
  table.restore_row = restore_row;
  table.squared_distance = squared_distance;
  table.cosine_sums = cosine_sums;
  table.multiply_float = multiply<float, float>;
  table.multiply_double = multiply<double, double>;
  table.multiply_pairs = multiply<int32_t, float>;
  table.lower_bounds = lower_bounds;
  table.keep_close = keep_close;
  table.transpose = transpose;
  table.keep_below = keep_below;
  table.threshold_for = threshold_for;
  table.sort_smallest = sort_smallest;
  table.add_pair_distances = add_pair_sums<float, Floats>;
  table.add_pair_dots = add_pair_sums<int16_t, Ints>;
  table.weigh_edges = weigh_edges;
  table.scale_edges = scale_edges;
  table.diffuse_step = diffuse_step;
  table.choose_contenders = choose_contenders;
  table.weigh_neighbors = weigh_neighbors;
  table.mean_field_step = mean_field_step;
  table.find_winners = find_winners;
  table.label_bilinear = label_bilinear;
  table.label_by_votes = label_by_votes;
  table.write_probabilities = write_probabilities;
  table.normalise_row = normalise_row;
  table.round_for_layer = round_for_layer;
  table.multiply_layer_words = multiply_layer<false>;
  table.multiply_layer_bytes = multiply_layer<true>;
  table.finish_row = finish_row;
  table.attention_weights = attention_weights;
  return table;
}

}  // namespace
}  // namespace maviseg
