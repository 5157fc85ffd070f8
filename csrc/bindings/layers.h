// The models' layers, as maviseg/backends/layers.py calls them.
#pragma once

#include <pybind11/stl.h>

#include "interruptible.h"
#include "layers/attention.h"
#include "layers/linear.h"
#include "require.h"

namespace maviseg {
namespace {

// Outputs, inputs, whether they are bytes, the words, and the steps with the totals after them.
using WeightFields = std::tuple<Index, Index, bool, Address, Address>;

Weights sized(Index outputs, Index inputs, bool bytes) {
  require_within("outputs", outputs, 1, kMostColumns);
  require_within("inputs", inputs, 1, kMostColumns);
  return {outputs, inputs, bytes, nullptr, nullptr, nullptr};
}

Weights weights_of(const WeightFields& fields) {
  const auto& [outputs, inputs, bytes, words, floats] = fields;
  require_array("words", words), require_array("scales", floats);
  Weights weights = sized(outputs, inputs, bytes);
  weights.words = at<int32_t>(words), weights.steps = at<float>(floats);
  weights.totals = weights.steps + weights.padded_outputs();
  return weights;
}

void bind_round_weights(const Context& context, Address rows, WeightFields fields) {
  require_array("rows", rows);
  const Weights weights = weights_of(fields);
  round_weights(context, at<float>(rows), weights.inputs, weights);
}

void bind_linear(const Context& context, WeightFields fields, Address biases, Address norm,
                 float epsilon, std::array<float, 5> gate, Address in, Index rows, Address residual,
                 Address out) {
  require_within("rows", rows, 1);
  require_array("states", in), require_array("out", out);
  const Weights weights = weights_of(fields);
  const float* gains = at<float>(norm);
  const Linear layer{weights,
                     at<float>(biases),
                     {gains, gains ? gains + weights.padded_inputs() : nullptr, epsilon},
                     {{gate[0], gate[1], gate[2], gate[3]}, gate[4]}};
  linear(context, layer, at<float>(in), rows, at<float>(residual), at<float>(out));
}

void bind_attention(const Context& context, Address in, std::array<Index, 4> shape, Address out) {
  require_within("images", shape[0], 1);
  require_within("tokens", shape[1], 1, kMostTokens);
  require_within("heads", shape[2], 1, kMostColumns);
  require_within("channels", shape[3], 1, kMostColumns);
  require_array("states", in), require_array("out", out);
  attention(context, at<float>(in), {shape[0], shape[1], shape[2], shape[3]}, at<float>(out));
}

void add_layers(pybind11::module_& module) {
  module.def("padded_layer", [](Index outputs, Index inputs, bool bytes) {
    const Weights weights = sized(outputs, inputs, bytes);
    return std::array{weights.padded_outputs(), weights.padded_inputs(), weights.depth()};
  });
  module.def("round_weights", interruptible(bind_round_weights));
  module.def("linear", interruptible(bind_linear));
  module.def("attention", interruptible(bind_attention));
}

}  // namespace
}  // namespace maviseg
