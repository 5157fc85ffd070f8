#include "layers/attention.h"

#include <cmath>

#include "layers/linear.h"

namespace maviseg {
namespace {

// Their sums stay in L2 beside the head's keys and values. Every product of words divides it.
constexpr Index kQueriesATask = 24;

// Room for the rounded weights of every head.
class HeadWeights {
 public:
  HeadWeights(Index heads, Index outputs, Index inputs)
      : form_{outputs, inputs, false, nullptr, nullptr, nullptr},
        words_(heads * form_.padded_outputs() * form_.depth()),
        floats_(2 * heads * form_.padded_outputs()) {}

  Weights operator[](Index head) const {
    const Index outputs = form_.padded_outputs();
    Weights own = form_;
    own.words = words_.at(head * outputs * form_.depth());
    own.steps = floats_.at(2 * head * outputs), own.totals = own.steps + outputs;
    return own;
  }

 private:
  Weights form_;
  Buffer<int32_t> words_;
  Buffer<float> floats_;
};

// `out` gets a row of `stride` for each channel.
void transpose_values(const Kernels& kernels, const float* in, Index in_stride,
                      AttentionShape shape, float* out, Index stride) {
  const Index whole = shape.channels % 8 ? 0 : shape.tokens / 8 * 8;
  if (whole) kernels.transpose(in, whole, shape.channels, in_stride, out, stride);
  for (Index token = whole; token < shape.tokens; ++token) {
    for (Index k = 0; k < shape.channels; ++k) out[k * stride + token] = in[token * in_stride + k];
  }
}

}  // namespace

void attention(const Context& context, const float* in, AttentionShape shape, float* out) {
  const Kernels& kernels = context.kernels;
  const Index tokens = shape.tokens, channels = shape.channels, width = shape.heads * channels;
  const Index heads = shape.images * shape.heads;
  const HeadWeights keys(heads, tokens, channels), values(heads, channels, tokens);
  const auto place = [&](Index head, Index token, Index stride) {
    return (head / shape.heads * tokens + token) * stride + head % shape.heads * channels;
  };

  context.for_each(heads, 1, [&](Index head) {
    const float* own = in + place(head, 0, 3 * width);
    const Buffer<float> turned(channels * tokens);
    transpose_values(kernels, own + 2 * width, 3 * width, shape, turned.data(), tokens);
    round_weights(context.alone(), own + width, 3 * width, keys[head]);
    round_weights(context.alone(), turned.data(), tokens, values[head]);
  });

  const Index chunks = divide_up(tokens, kQueriesATask);
  const Index longest = round_up(std::max(tokens, channels), kMaxPanel);
  const float scale = 1 / std::sqrt(static_cast<float>(channels));
  context.share(heads * chunks, 1, [&](Ranges& ranges) {
    const Buffer<int32_t> rounded(kQueriesATask * longest / 2, 0), sums(kQueriesATask * longest);
    const Buffer<float> query(longest, 0), weights(longest, 0);
    RowScale scales[kQueriesATask];
    ranges.drain([&](Index task, Index) {
      const Index head = task / chunks, top = task % chunks * kQueriesATask;
      const Index rows = std::min(kQueriesATask, tokens - top);
      const Weights key = keys[head], value = values[head];
      const auto round = [&](const Buffer<float>& row, const Weights& by, Index i) {
        int32_t* own = rounded.at(i * by.depth());
        scales[i] = kernels.round_for_layer(row.data(), by.padded_inputs(), Integers::kWords, own);
      };
      for (Index i = 0; i < rows; ++i) {
        std::copy_n(in + place(head, top + i, 3 * width), channels, query.data());
        round(query, key, i);
      }
      key.multiply(kernels, rounded.data(), rows, 0, tokens, sums.data(), longest);
      for (Index i = 0; i < rows; ++i) {
        const float total = kernels.attention_weights(sums.at(i * longest), scale * scales[i].step,
                                                      key.steps, tokens, weights.data());
        round(weights, value, i);
        scales[i].step /= total;
      }
      value.multiply(kernels, rounded.data(), rows, 0, channels, sums.data(), longest);
      for (Index i = 0; i < rows; ++i) {
        kernels.finish_row(sums.at(i * longest), scales[i],
                           {value.steps, value.totals, nullptr, {}}, 0, channels, nullptr,
                           out + place(head, top + i, width));
      }
    });
  });
}

}  // namespace maviseg
