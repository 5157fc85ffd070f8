// A transformer's linear layer in integers. docs/internals/layers.md gives the method.
#pragma once

#include "runtime/context.h"

namespace maviseg {

// A matrix of outputs x inputs, rounded and laid out. Its memory is the caller's.
struct Weights {
  Index outputs, inputs;
  bool bytes;             // or else int16
  int32_t* words;         // padded_outputs() x depth(), in panels
  float *steps, *totals;  // for each padded output: its scale, and the sum of its rounded weights

  Index padded_outputs() const { return round_up(outputs, kMaxPanel); }
  Index padded_inputs() const { return round_up(inputs, bytes ? kUnitChannels : kMaxLanes); }
  Index depth() const { return padded_inputs() / (bytes ? 4 : 2); }

  // Of `rows` rows of `a` with outputs [first, first + count), into rows of `c`.
  void multiply(const Kernels& kernels, const int32_t* a, Index rows, Index first, Index count,
                int32_t* c, Index c_row) const;
};

// Fills `out` from rows that are `stride` apart.
void round_weights(const Context& context, const float* rows, Index stride, const Weights& out);

struct Linear {
  Weights weights;
  const float* biases;  // padded as the steps are
  LayerNorm norm;       // of the input, unless its gains are null
  Activation activation;
};

// out = activation(layer(norm(in))) + residual, where `residual` may be null.
void linear(const Context& context, const Linear& layer, const float* in, Index rows,
            const float* residual, float* out);

}  // namespace maviseg
