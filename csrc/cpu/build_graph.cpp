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

// Four sums at a time, since one would wait for each addition.
double sum_of(const double* values, Index count) {
  double sums[4] = {};
  Index i = 0;
  for (; i + 4 <= count; i += 4) {
    for (Index lane = 0; lane < 4; ++lane) sums[lane] += values[i + lane];
  }
  return std::accumulate(values + i, values + count, (sums[0] + sums[1]) + (sums[2] + sums[3]));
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
        int32_t* __restrict partners = loose_columns.at(loose_start(token));
        double* __restrict row = weights.at(loose_start(token)), own = inverse_bandwidths[token];
        for (Index i = 0; i < count; ++i) {
          const double distance = low_half<float>(edges[i]);
          partners[i] = high_half<int32_t>(edges[i]);
          row[i] = -distance * distance * (own * inverse_bandwidths[partners[i]]);
        }
        context.kernels.exponentiate(row, count);
        const double degree = sum_of(row, count);
        scales[token] = degree > 0 ? 1 / std::sqrt(degree) : 0;
        row_offsets[token + 1] = static_cast<int32_t>(count);
      }
    });
  });

  row_offsets[0] = 0;
  for (Index token = 0; token < tokens; ++token) row_offsets[token + 1] += row_offsets[token];
  const Index used = row_offsets[tokens], spare = capacity - used;
  context.for_ranges(tokens, kGrain, [&](Index first, Index last) {
    for (Index token = first; token < last; ++token) {
      const Index start = row_offsets[token], count = row_offsets[token + 1] - start;
      const int32_t* __restrict partners = loose_columns.at(loose_start(token));
      const double* __restrict row = weights.at(loose_start(token)), own = scales[token];
      std::copy_n(partners, count, columns + start);
      for (Index i = 0; i < count; ++i) {
        // Subnormals are slow, to make and to use.
        const double value = row[i] * own * scales[partners[i]];
        values[start + i] = static_cast<float>(value < FLT_MIN ? 0 : value);
      }
    }
    const Index from = used + spare * first / tokens, to = used + spare * last / tokens;
    std::fill(columns + from, columns + to, 0);
    std::fill(values + from, values + to, 0.0f);
  });
}

}  // namespace maviseg
