#include "layers/linear.h"

namespace maviseg {
namespace {

// A task's rows stay in L2 while its weights pass through L1.
constexpr Index kRowsATask = kLayerRows, kOutputsATask = 128;

}  // namespace

void Weights::multiply(const Kernels& kernels, const int32_t* a, Index rows, Index first,
                       Index count, int32_t* c, Index c_row) const {
  const int32_t *b = words + first * depth(), *end = words + padded_outputs() * depth();
  (bytes ? kernels.multiply_layer_bytes
         : kernels.multiply_layer_words)({rows, count, depth(), a, b, end, c, c_row});
}

void round_weights(const Context& context, const float* rows, Index stride, const Weights& out) {
  const Kernels& kernels = context.kernels;
  const Index length = out.padded_inputs(), depth = out.depth();
  const Integers kind = out.bytes ? Integers::kSignedBytes : Integers::kWords;
  context.share(out.padded_outputs() / kLayerPanel, 4, [&](Ranges& ranges) {
    const Buffer<float> row(length, 0);
    const Buffer<int32_t> panel(kLayerPanel * depth);
    ranges.drain([&](Index first, Index last) {
      for (Index output = first * kLayerPanel; output < last * kLayerPanel; ++output) {
        if (output < out.outputs) {
          std::copy_n(rows + output * stride, out.inputs, row.data());
        } else {
          std::fill_n(row.data(), out.inputs, 0);
        }
        int32_t* rounded = panel.at(output % kLayerPanel * depth);
        out.steps[output] = kernels.round_for_layer(row.data(), length, kind, rounded).step;
        int32_t total = 0;  // it is needed only beside unsigned rows
        const auto* bytes = reinterpret_cast<const int8_t*>(rounded);
        for (Index k = 0; k < length * out.bytes; ++k) total += bytes[k];
        out.totals[output] = out.steps[output] * total;
        if ((output + 1) % kLayerPanel == 0) {
          kernels.transpose(panel.data(), kLayerPanel, depth, depth,
                            out.words + (output + 1 - kLayerPanel) * depth, kLayerPanel);
        }
      }
    });
  });
}

void linear(const Context& context, const Linear& layer, const float* in, Index rows,
            const float* residual, float* out) {
  const Kernels& kernels = context.kernels;
  const Weights& weights = layer.weights;
  const Index length = weights.padded_inputs(), depth = weights.depth();
  const Index chunks = divide_up(rows, kRowsATask);
  const Buffer<int32_t> rounded(chunks * kRowsATask * depth);
  const Buffer<RowScale> scales(rows);
  std::fill(rounded.at(rows * depth), rounded.at(chunks * kRowsATask * depth), 0);

  const Integers kind = weights.bytes ? Integers::kUnsignedBytes : Integers::kWords;
  context.share(rows, 16, [&](Ranges& ranges) {
    const Buffer<float> copy(length, 0);
    ranges.drain([&](Index first, Index last) {
      for (Index i = first; i < last; ++i) {
        const float* row = in + i * weights.inputs;
        if (layer.norm.gains || length != weights.inputs) {
          std::fill(std::copy_n(row, weights.inputs, copy.data()), copy.at(length), 0);
          if (layer.norm.gains) kernels.normalise_row(copy.data(), weights.inputs, layer.norm);
          row = copy.data();
        }
        scales[i] = kernels.round_for_layer(row, length, kind, rounded.at(i * depth));
      }
    });
  });

  const Finish finish{weights.steps, weights.totals, layer.biases, layer.activation};
  const Index groups = divide_up(weights.outputs, kOutputsATask);
  context.share(chunks * groups, 1, [&](Ranges& ranges) {
    const Buffer<int32_t> sums(kRowsATask * kOutputsATask);
    ranges.drain([&](Index task, Index) {
      const Index top = task / groups * kRowsATask, first = task % groups * kOutputsATask;
      const Index height = std::min(kRowsATask, rows - top);
      const Index count = std::min(kOutputsATask, weights.outputs - first);
      weights.multiply(kernels, rounded.at(top * depth), height, first, count, sums.data(),
                       kOutputsATask);
      for (Index i = 0; i < height; ++i) {
        const Index at = (top + i) * weights.outputs + first;
        kernels.finish_row(sums.at(i * kOutputsATask), scales[top + i], finish, first, count,
                           residual ? residual + at : nullptr, out + at);
      }
    });
  });
}

}  // namespace maviseg
