// A row holds its token's own edges, then the reverse of each edge to it that isn't mutual. Atomic
// counters hand out the places for those, in any order. Each entry then finds its rank by counting,
// and each row is summed by one thread in column order, so the result is the same on every run.
#include <cfloat>

#include "build_graph.h"
#include "runtime.cuh"

namespace maviseg::gpu {
namespace {

constexpr double kSmallestBandwidth = 1e-6;
constexpr int32_t kMutual = -1;

// The workspace. With a null base it only measures.
struct Scratch {
  size_t size = 0, counter_bytes;
  int chunk = 1;  // rows whose arrivals are also counted together: about the root of their number
  int chunks;
  int32_t *arrivals, *chunk_arrivals;  // reverse edges, of each row and each chunk
  int32_t* places;                     // of each edge among its target's arrivals, or kMutual
  int32_t *rows, *loose_columns;       // of each entry, before the rows are sorted
  float* loose_distances;
  // Doubles, because an outlier's weights can all underflow float and still normalise to about 1.
  double *weights, *scales;

  Scratch(void* base, int64_t batch, int tokens, int neighbors) {
    while (chunk * chunk < tokens) chunk *= 2;
    chunks = tokens / chunk + 1;
    const auto take = [&](auto*& array, int64_t count) {
      array = reinterpret_cast<decltype(+array)>(reinterpret_cast<uintptr_t>(base) + size);
      size += (batch * count * sizeof *array + 255) / 256 * 256;
    };
    const int64_t edges = int64_t{tokens} * neighbors;
    take(arrivals, tokens), take(chunk_arrivals, chunks);
    counter_bytes = size;
    take(places, edges), take(rows, 2 * edges), take(loose_columns, 2 * edges);
    take(loose_distances, 2 * edges), take(weights, 2 * edges), take(scales, tokens);
  }
};

// A thread's image, and its item among that image's `count`.
struct Place {
  int64_t image;
  int item;
  __device__ explicit Place(int count)
      : image(thread_number() / count), item(thread_number() % count) {}
};

// The rank of `wanted` in a token's list, or -1.
__device__ int find(const GraphBuild& b, int64_t image, int token, int wanted) {
  const int64_t* list = b.indices + (image * b.tokens + token) * b.neighbors;
  int rank = -1;
  for (int i = 0; i < b.neighbors; ++i) rank = list[i] == wanted ? i : rank;
  return rank;
}

// `places` keeps kMutual less the mutual edge's rank, so that the search needn't be repeated.
__global__ void count_arrivals(GraphBuild b, Scratch s) {
  const Place at(b.tokens * b.neighbors);
  if (at.image >= b.batch) return;
  const int target = static_cast<int>(b.indices[thread_number()]);
  const int rank = find(b, at.image, target, at.item / b.neighbors);
  if (rank >= 0) {
    s.places[thread_number()] = kMutual - rank;
  } else {
    s.places[thread_number()] = atomicAdd(s.arrivals + at.image * b.tokens + target, 1);
    atomicAdd(s.chunk_arrivals + at.image * s.chunks + target / s.chunk, 1);
  }
}

__global__ void find_offsets(GraphBuild b, Scratch s) {
  const Place at(b.tokens + 1);
  if (at.image >= b.batch) return;
  const int row = at.item, whole = row / s.chunk;
  int offset = row * b.neighbors;
  for (int i = 0; i < whole; ++i) offset += s.chunk_arrivals[at.image * s.chunks + i];
  for (int i = whole * s.chunk; i < row; ++i) offset += s.arrivals[at.image * b.tokens + i];
  b.row_offsets[thread_number()] = offset;
}

__global__ void place_edges(GraphBuild b, Scratch s) {
  const int edges = b.tokens * b.neighbors;
  const Place at(edges);
  if (at.image >= b.batch) return;
  const auto put = [&](int row, int place, int column, float distance) {
    const int64_t entry =
        at.image * 2 * edges + b.row_offsets[at.image * (b.tokens + 1) + row] + place;
    s.rows[entry] = row, s.loose_columns[entry] = column, s.loose_distances[entry] = distance;
  };
  const int source = at.item / b.neighbors, target = static_cast<int>(b.indices[thread_number()]);
  const int place = s.places[thread_number()];
  float distance = b.distances[thread_number()];
  if (place >= 0) {
    put(target, b.neighbors + place, source, distance);
  } else {  // the smaller distance is the larger weight
    distance =
        fminf(distance, b.distances[at.image * edges + target * b.neighbors + kMutual - place]);
  }
  put(source, at.item % b.neighbors, target, distance);
}

__global__ void sort_and_weigh(GraphBuild b, Scratch s) {
  const Place at(2 * b.tokens * b.neighbors);
  if (at.image >= b.batch) return;
  const int32_t* offsets = b.row_offsets + at.image * (b.tokens + 1);
  if (at.item >= offsets[b.tokens]) return;
  const int64_t entry = thread_number(), image_start = entry - at.item;
  const int row = s.rows[entry], column = s.loose_columns[entry];
  int64_t sorted = image_start + offsets[row];
  for (int i = offsets[row], end = offsets[row + 1]; i < end; ++i) {
    sorted += s.loose_columns[image_start + i] < column;
  }
  const auto bandwidth = [&](int token) {
    const int64_t list = (at.image * b.tokens + token) * b.neighbors;
    return fmax(double{b.distances[list + b.bandwidth_rank - 1]}, kSmallestBandwidth);
  };
  const double distance = s.loose_distances[entry];
  b.columns[sorted] = column;
  s.weights[sorted] = exp(-distance * distance / (bandwidth(row) * bandwidth(column)));
}

__global__ void sum_rows(GraphBuild b, Scratch s) {
  const Place at(b.tokens);
  if (at.image >= b.batch) return;
  const int32_t* offsets = b.row_offsets + at.image * (b.tokens + 1) + at.item;
  const double* weights = s.weights + at.image * 2 * b.tokens * b.neighbors;
  double degree = 0;
  for (int i = offsets[0], end = offsets[1]; i < end; ++i) degree += weights[i];
  s.scales[thread_number()] = degree > 0 ? 1 / sqrt(degree) : 0;
}

__global__ void normalise(GraphBuild b, Scratch s) {
  const Place at(2 * b.tokens * b.neighbors);
  if (at.image >= b.batch) return;
  const int64_t entry = thread_number();
  const double* scales = s.scales + at.image * b.tokens;
  const bool used = at.item < b.row_offsets[at.image * (b.tokens + 1) + b.tokens];
  if (!used) b.columns[entry] = 0;
  const double value =
      used ? s.weights[entry] * scales[s.rows[entry]] * scales[b.columns[entry]] : 0;
  b.values[entry] = value < FLT_MIN ? 0 : static_cast<float>(value);
}

}  // namespace

size_t workspace_bytes(int64_t batch, int tokens, int neighbors) {
  return Scratch(nullptr, batch, tokens, neighbors).size;
}

void probe(int device) {
  const DeviceScope scope(device);
  cudaFuncAttributes attributes;
  check(cudaFuncGetAttributes(&attributes, normalise), "load its kernels");
}

void build_graph(const GraphBuild& b, int device, void* stream_handle) {
  const DeviceScope scope(device);
  const cudaStream_t stream = static_cast<cudaStream_t>(stream_handle);
  const Scratch s(b.workspace, b.batch, b.tokens, b.neighbors);
  const int64_t rows = b.batch * b.tokens, edges = rows * b.neighbors;
  check(cudaMemsetAsync(b.workspace, 0, s.counter_bytes, stream), "clear its counters");
  launch("run count_arrivals", count_arrivals, edges, stream, b, s);
  launch("run find_offsets", find_offsets, rows + b.batch, stream, b, s);
  launch("run place_edges", place_edges, edges, stream, b, s);
  launch("run sort_and_weigh", sort_and_weigh, 2 * edges, stream, b, s);
  launch("run sum_rows", sum_rows, rows, stream, b, s);
  launch("run normalise", normalise, 2 * edges, stream, b, s);
}

}  // namespace maviseg::gpu
