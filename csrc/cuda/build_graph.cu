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
  int32_t* rows;                       // of each entry, before the rows are sorted
  // Its column above the number of its edge. Even if a list repeats a token, no two are equal in a
  // row, so that counting gives each a place of its own.
  int64_t* loose_keys;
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
    take(places, edges), take(rows, 2 * edges), take(loose_keys, 2 * edges);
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

// Whether an edge's index names another token. One that doesn't becomes a loop of weight 0.
__device__ bool is_sound(const GraphBuild& b, int64_t index, int source) {
  return index >= 0 && index < b.tokens && index != source;
}

// Each token's list takes whole warps, with a lane for each edge.
__host__ __device__ int lanes_a_list(int neighbors) {
  return (neighbors + kWarp - 1) / kWarp * kWarp;
}

// The rank of `wanted` in the list of this lane's `target`, or -1. The whole warp reads each list
// together, which touches a few cache lines where a lane on its own would touch one at every step.
__device__ int find(const int64_t* lists, int neighbors, int target, int wanted) {
  const int lane = threadIdx.x % kWarp;
  int rank = -1;
  for (int first = 0; first < neighbors; first += kWarp) {
    // Lanes past the list's end read its last entry, whose own lane comes before them.
    const int64_t* entries = lists + min(first + lane, neighbors - 1);
    unsigned matches = 0;
#pragma unroll
    for (int owner = 0; owner < kWarp; ++owner) {
      const int list = __shfl_sync(kWholeWarp, target * neighbors, owner);
      const unsigned found = __ballot_sync(kWholeWarp, entries[list] == wanted);
      if (lane == owner) matches = found;
    }
    if (matches) rank = first + __ffs(matches) - 1;
  }
  return rank;
}

// `places` keeps kMutual less the mutual edge's rank, so that the search needn't be repeated.
__global__ void count_arrivals(GraphBuild b, Scratch s) {
  const int lanes = lanes_a_list(b.neighbors);
  const Place at(b.tokens * lanes);
  if (at.image >= b.batch) return;
  const int source = at.item / lanes, own_rank = at.item % lanes;
  const int64_t lists = at.image * b.tokens * b.neighbors;
  const int64_t edge = lists + source * b.neighbors + own_rank;
  const int64_t index = own_rank < b.neighbors ? b.indices[edge] : -1;
  const int target = is_sound(b, index, source) ? static_cast<int>(index) : source;
  const int rank = find(b.indices + lists, b.neighbors, target, source);
  if (target == source) return;
  if (rank >= 0) {
    s.places[edge] = kMutual - rank;
  } else {
    s.places[edge] = atomicAdd(s.arrivals + at.image * b.tokens + target, 1);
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
    s.rows[entry] = row, s.loose_distances[entry] = distance;
    s.loose_keys[entry] = int64_t{column} << 32 | at.item;
  };
  const int source = at.item / b.neighbors, rank = at.item % b.neighbors;
  const int64_t index = b.indices[thread_number()];
  if (!is_sound(b, index, source)) return put(source, rank, source, INFINITY);
  const int target = static_cast<int>(index), place = s.places[thread_number()];
  float distance = b.distances[thread_number()];
  if (place >= 0) {
    put(target, b.neighbors + place, source, distance);
  } else {  // the smaller distance is the larger weight
    distance =
        fminf(distance, b.distances[at.image * edges + target * b.neighbors + kMutual - place]);
  }
  put(source, rank, target, distance);
}

__global__ void sort_and_weigh(GraphBuild b, Scratch s) {
  const Place at(2 * b.tokens * b.neighbors);
  if (at.image >= b.batch) return;
  const int32_t* offsets = b.row_offsets + at.image * (b.tokens + 1);
  if (at.item >= offsets[b.tokens]) return;
  const int64_t entry = thread_number(), image_start = entry - at.item;
  const int64_t key = s.loose_keys[entry];
  const int row = s.rows[entry], column = static_cast<int>(key >> 32);
  int64_t sorted = image_start + offsets[row];
  for (int i = offsets[row], end = offsets[row + 1]; i < end; ++i) {
    sorted += s.loose_keys[image_start + i] < key;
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
  launch("run count_arrivals", count_arrivals, rows * lanes_a_list(b.neighbors), stream, b, s);
  launch("run find_offsets", find_offsets, rows + b.batch, stream, b, s);
  launch("run place_edges", place_edges, edges, stream, b, s);
  launch("run sort_and_weigh", sort_and_weigh, 2 * edges, stream, b, s);
  launch("run sum_rows", sum_rows, rows, stream, b, s);
  launch("run normalise", normalise, 2 * edges, stream, b, s);
}

}  // namespace maviseg::gpu
