#include "build_graph.h"

#include <cfloat>
#include <cmath>
#include <numeric>
#include <stdexcept>

#include "runtime/buckets.h"

namespace maviseg {
namespace {

constexpr double kSmallestBandwidth = 1e-6;
constexpr Index kGrain = 64;

// Merges two lists of (column, distance) keys, both sorted by column. A column that is in both
// keeps its smaller distance, which is its larger weight. Returns the length.
Index merge_edges(const Key* a, const Key* a_end, const Key* b, const Key* b_end, Key* out) {
  Key* next = out;
  while (a < a_end && b < b_end) {
    const Key x = *a, y = *b;
    *next++ = std::min(x, y);
    a += (x >> 32) <= (y >> 32);
    b += (y >> 32) <= (x >> 32);
  }
  return std::copy(b, b_end, std::copy(a, a_end, next)) - out;
}

}  // namespace

void build_graph(const Context& context, const float* distances, const int64_t* indices,
                 Index tokens, Index neighbors, Index bandwidth_rank, int32_t* row_offsets,
                 int32_t* columns, float* values) {
  const Buckets incoming(context, tokens, tokens, [&](Index first, Index last, auto send) {
    for (int32_t token = first; token < last; ++token) {
      for (Index e = token * neighbors; e < (token + 1) * neighbors; ++e) {
        if (indices[e] < 0 || indices[e] >= tokens) {
          throw std::invalid_argument("indices holds a token number out of range");
        }
        send(indices[e], make_key(token, distances[e]));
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
  Buffer<int32_t> loose_columns(capacity);
  Buffer<double> weights(capacity);
  const auto loose_start = [&](Index token) { return token * neighbors + incoming.start(token); };
  context.share(tokens, kGrain, [&](Ranges& ranges) {
    Buffer<Key> unsorted(neighbors + kMaxLanes), outgoing(neighbors, 0), edges(neighbors + tokens);
    ranges.drain([&](Index first, Index last) {
      for (Index token = first; token < last; ++token) {
        for (Index i = 0, e = token * neighbors; i < neighbors; ++i, ++e) {
          unsorted[i] = make_key(static_cast<int32_t>(indices[e]), distances[e]);
        }
        sort_smallest(context.kernels, unsorted.data(), neighbors, neighbors, outgoing.data());
        if (incoming.end(token) - incoming.begin(token) > tokens) {
          throw std::invalid_argument("indices repeats a neighbour");
        }
        const Index count = merge_edges(outgoing.data(), outgoing.at(neighbors),
                                        incoming.begin(token), incoming.end(token), edges.data());
        for (Index i = 0, e = loose_start(token); i < count; ++i, ++e) {
          const int32_t column = high_half<int32_t>(edges[i]);
          const double distance = low_half<float>(edges[i]);
          const double sharpness = inverse_bandwidths[token] * inverse_bandwidths[column];
          loose_columns[e] = column;
          weights[e] = -distance * distance * sharpness;
        }
        double* row = weights.at(loose_start(token));
        context.kernels.exponentiate(row, count);
        const double degree = std::accumulate(row, row + count, 0.0);
        scales[token] = degree > 0 ? 1 / std::sqrt(degree) : 0;
        row_offsets[token + 1] = static_cast<int32_t>(count);
      }
    });
  });

  row_offsets[0] = 0;
  for (Index token = 0; token < tokens; ++token) row_offsets[token + 1] += row_offsets[token];
  context.for_each(tokens, kGrain, [&](Index token) {
    for (Index to = row_offsets[token], e = loose_start(token); to < row_offsets[token + 1];
         ++to, ++e) {
      const double value = weights[e] * scales[token] * scales[loose_columns[e]];
      columns[to] = loose_columns[e];
      values[to] = value < FLT_MIN ? 0 : static_cast<float>(value);  // subnormals are slow
    }
  });
  std::fill(columns + row_offsets[tokens], columns + capacity, 0);
  std::fill(values + row_offsets[tokens], values + capacity, 0.0f);
}

}  // namespace maviseg
