#include "build_graph.h"

#include <cfloat>
#include <cmath>
#include <stdexcept>

#include "runtime/buckets.h"

namespace maviseg {
namespace {

constexpr double kSmallestBandwidth = 1e-6;
constexpr Index kGrain = 64;

// Gathers one token's edges in a dense row, from which they come out in order with no sorting. Its
// blocks are marked as they are used, so that a long row isn't read whole.
class DenseRow {
 public:
  explicit DenseRow(Index tokens)
      : blocks_(divide_up(tokens, kBlock)),
        distances_(blocks_ * kBlock, INFINITY),
        used_(blocks_ + 1, 0) {}

  // A column that comes twice keeps its smaller distance, which is its larger weight.
  void add(uint32_t column, float distance) const {
    distances_[column] = std::min(std::min(distances_[column], FLT_MAX), distance);
    used_[column / kBlock] = 1;
  }

  // Empties the row into arrays with kMaxLanes of slack. Returns how many edges it had.
  Index take(const Kernels& kernels, float* distances, int32_t* columns) const {
    Index count = 0;
    for (Index block = 0; block < blocks_; ++block) {
      const Index first = block;
      while (used_[block]) used_[block++] = 0;
      if (block == first) continue;
      count += kernels.keep_below(distances_.at(first * kBlock), nullptr, first * kBlock,
                                  (block - first) * kBlock, INFINITY, distances + count,
                                  columns + count);
    }
    for (Index i = 0; i < count; ++i) distances_[columns[i]] = INFINITY;
    return count;
  }

 private:
  static constexpr uint32_t kBlock = 128;
  const Index blocks_;
  const Buffer<float> distances_;
  const Buffer<int16_t> used_;  // not bytes, which the compiler must take to alias anything
};

void gather(const double* __restrict from, const int32_t* at, Index count, double* __restrict to) {
  _Pragma("GCC unroll 4") for (Index i = 0; i < count; ++i) to[i] = from[at[i]];
}

}  // namespace

void build_graph(const Context& context, const float* distances, const int64_t* indices,
                 Index tokens, Index neighbors, Index bandwidth_rank, int32_t* row_offsets,
                 int32_t* columns, float* values) {
  const Buckets incoming(context, tokens, tokens, [&](Index first, Index last, auto send) {
    // Copies, which what `send` stores can't be taken to change.
    const int64_t* index = indices + first * neighbors;
    const float* distance = distances + first * neighbors;
    const uint64_t limit = tokens, length = neighbors;
    for (int32_t token = first; token < last; ++token) {
      for (const int64_t* end = index + length; index < end; ++index, ++distance) {
        if (uint64_t(*index) >= limit) {
          throw std::invalid_argument("indices holds a token number out of range");
        }
        send(*index, make_key(token, *distance));
      }
    }
  });
  Buffer<double> inverse_bandwidths(tokens), scales(tokens);
  for (Index token = 0; token < tokens; ++token) {
    const double bandwidth = distances[token * neighbors + bandwidth_rank - 1];
    inverse_bandwidths[token] = 1 / std::max(bandwidth, kSmallestBandwidth);
  }

  // Weights are doubles: an outlier's can all underflow float and still normalise to about 1.
  const Index capacity = 2 * tokens * neighbors;
  // Each row has the room that its edges would take if none were mutual, and the kernels' slack.
  Buffer<int32_t> loose_columns(capacity + kMaxLanes * tokens);
  Buffer<double> weights(capacity + kMaxLanes * tokens);
  const auto loose_start = [&](Index token) {
    return token * (neighbors + kMaxLanes) + incoming.start(token);
  };
  context.share(tokens, kGrain, [&](Ranges& ranges) {
    const DenseRow dense(tokens);
    const Buffer<float> lengths(tokens + kMaxLanes, 0);
    ranges.drain([&](Index first, Index last) {
      for (Index token = first; token < last; ++token) {
        for (Index e = token * neighbors, end = e + neighbors; e < end; ++e) {
          dense.add(indices[e], distances[e]);
        }
        incoming.for_each(
            token, [&](Key key) { dense.add(high_half<int32_t>(key), low_half<float>(key)); });
        int32_t* partners = loose_columns.at(loose_start(token));
        double* row = weights.at(loose_start(token));
        const Index count = dense.take(context.kernels, lengths.data(), partners);
        gather(inverse_bandwidths.data(), partners, count, row);
        std::fill_n(row + count, kMaxLanes / 2, 0.0);  // what lay there could be slow subnormals
        const double degree =
            context.kernels.weigh_edges(lengths.data(), inverse_bandwidths[token], count, row);
        scales[token] = degree > 0 ? 1 / std::sqrt(degree) : 0;
        row_offsets[token + 1] = static_cast<int32_t>(count);
      }
    });
  });

  row_offsets[0] = 0;
  for (Index token = 0; token < tokens; ++token) row_offsets[token + 1] += row_offsets[token];
  const Index used = row_offsets[tokens], spare = capacity - used;
  context.share(tokens, kGrain, [&](Ranges& ranges) {
    const Buffer<double> their_scales(tokens + kMaxLanes, 0);
    const Buffer<float> scaled(tokens + kMaxLanes);
    ranges.drain([&](Index first, Index last) {
      for (Index token = first; token < last; ++token) {
        const Index start = row_offsets[token], count = row_offsets[token + 1] - start;
        const int32_t* partners = loose_columns.at(loose_start(token));
        gather(scales.data(), partners, count, their_scales.data());
        context.kernels.scale_edges(weights.at(loose_start(token)), scales[token],
                                    their_scales.data(), count, scaled.data());
        std::copy_n(partners, count, columns + start);
        std::copy_n(scaled.data(), count, values + start);
      }
      const Index from = used + spare * first / tokens, to = used + spare * last / tokens;
      std::fill(columns + from, columns + to, 0);
      std::fill(values + from, values + to, 0.0f);
    });
  });
}

}  // namespace maviseg
