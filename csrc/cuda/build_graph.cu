// A row holds its token's own edges, then the reverse of each edge to it that isn't mutual. Atomic
// counters hand out the places for those, in any order. Each row is then merge-sorted by column,
// and summed in an order that only its columns decide, so the result is the same on every run.
#include <cfloat>

#include "build_graph.h"
#include "runtime.cuh"

namespace maviseg::gpu {
namespace {

constexpr double kSmallestBandwidth = 1e-6;
constexpr int32_t kMutual = -1;
// Entries that are sorted by counting, before any merging. Counting is quadratic in this.
constexpr int kRun = 32;
// Chunks' counters lie a cache line apart, or their atomic additions would all wait in one queue.
constexpr int kApart = 32;

// A key is an entry's column above the number of its edge. Even if a list repeats a token, no two
// are equal in a row, so that sorting gives each a place of its own. Its weight later replaces it.
union Entry {
  int64_t key;
  // A double, because an outlier's weights can all underflow float and still normalise to about 1.
  double weight;
};

// The workspace. With a null base it only measures.
struct Scratch {
  size_t size = 0;
  int chunk = 1;  // rows whose arrivals are also counted together: about the root of their number
  int chunks;
  int32_t *arrivals, *chunk_arrivals;  // reverse edges, of each row and each chunk
  int32_t* targets;  // of each edge, or -1: half the bytes of the indices, which are read often
  int32_t* places;   // of each edge among its target's arrivals, or kMutual
  float* distances;  // of each edge, or of its reverse if that is smaller
  int32_t* rows;     // of each entry
  Entry *loose, *sorted;  // merging goes back and forth between these
  double* scales;

  Scratch(void* base, int64_t batch, int tokens, int neighbors) {
    while (chunk * chunk < tokens) chunk *= 2;
    chunks = (tokens + chunk - 1) / chunk;
    const auto take = [&](auto*& array, int64_t count) {
      array = reinterpret_cast<decltype(+array)>(reinterpret_cast<uintptr_t>(base) + size);
      size += (batch * count * sizeof *array + 255) / 256 * 256;
    };
    const int64_t edges = int64_t{tokens} * neighbors;
    take(arrivals, tokens), take(chunk_arrivals, chunks * kApart), take(targets, edges);
    take(places, edges), take(distances, edges), take(rows, 2 * edges);
    take(loose, 2 * edges), take(sorted, 2 * edges), take(scales, tokens);
  }
};

// A thread's image, and its item among that image's `count`.
struct Place {
  int64_t image;
  int item;
  __device__ explicit Place(int count)
      : image(thread_number() / count), item(thread_number() % count) {}
};

// Also clears the counters. An index that names no other token becomes a loop of weight 0.
__global__ void narrow_indices(GraphBuild b, Scratch s) {
  const Place at(b.tokens * b.neighbors);
  if (at.image >= b.batch) return;
  const int64_t index = b.indices[thread_number()];
  const bool sound = index >= 0 && index < b.tokens && index != at.item / b.neighbors;
  s.targets[thread_number()] = sound ? static_cast<int32_t>(index) : -1;
  if (at.item < b.tokens) s.arrivals[at.image * b.tokens + at.item] = 0;
  if (at.item < s.chunks) s.chunk_arrivals[(at.image * s.chunks + at.item) * kApart] = 0;
}

// Each token's list takes whole warps, with a lane for each edge.
__host__ __device__ int lanes_a_list(int neighbors) {
  return (neighbors + kWarp - 1) / kWarp * kWarp;
}

// The rank of `wanted` in the list of this lane's `target`, or -1. The whole warp reads each list
// together, which touches a few cache lines where a lane on its own would touch one at every step.
__device__ int find(const int32_t* lists, int neighbors, int target, int wanted) {
  const int lane = threadIdx.x % kWarp;
  int rank = -1;
  for (int first = 0; first < neighbors; first += kWarp) {
    // Lanes past the list's end read its last entry, whose own lane comes before them.
    const int32_t* entries = lists + min(first + lane, neighbors - 1);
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
  const int listed = own_rank < b.neighbors ? s.targets[edge] : -1;
  const int target = listed < 0 ? source : listed;
  const int rank = find(s.targets + lists, b.neighbors, target, source);
  if (target == source) return;
  if (rank >= 0) {
    s.places[edge] = kMutual - rank;
  } else {
    s.places[edge] = atomicAdd(s.arrivals + at.image * b.tokens + target, 1);
    atomicAdd(s.chunk_arrivals + (at.image * s.chunks + target / s.chunk) * kApart, 1);
  }
}

__global__ void find_offsets(GraphBuild b, Scratch s) {
  const Place at(b.tokens + 1);
  if (at.image >= b.batch) return;
  const int row = at.item, whole = row / s.chunk;
  int offset = row * b.neighbors;
  for (int i = 0; i < whole; ++i) offset += s.chunk_arrivals[(at.image * s.chunks + i) * kApart];
  for (int i = whole * s.chunk; i < row; ++i) offset += s.arrivals[at.image * b.tokens + i];
  b.row_offsets[thread_number()] = offset;
}

__global__ void place_edges(GraphBuild b, Scratch s) {
  const int edges = b.tokens * b.neighbors;
  const Place at(edges);
  if (at.image >= b.batch) return;
  const auto put = [&](int row, int place, int column) {
    const int64_t entry =
        at.image * 2 * edges + b.row_offsets[at.image * (b.tokens + 1) + row] + place;
    s.rows[entry] = row, s.loose[entry].key = int64_t{column} << 32 | at.item;
  };
  const int source = at.item / b.neighbors, rank = at.item % b.neighbors;
  const int64_t edge = thread_number();
  const int target = s.targets[edge];
  if (target < 0) {
    s.distances[edge] = INFINITY;
    return put(source, rank, source);
  }
  const int place = s.places[edge];
  float distance = b.distances[edge];
  if (place >= 0) {
    put(target, b.neighbors + place, source);
  } else {  // the smaller distance is the larger weight
    distance =
        fminf(distance, b.distances[at.image * edges + target * b.neighbors + kMutual - place]);
  }
  s.distances[edge] = distance;
  put(source, rank, target);
}

// Each entry finds its rank in its own run of its row.
__global__ void sort_runs(GraphBuild b, Scratch s) {
  const Place at(2 * b.tokens * b.neighbors);
  if (at.image >= b.batch) return;
  const int32_t* offsets = b.row_offsets + at.image * (b.tokens + 1);
  if (at.item >= offsets[b.tokens]) return;
  const int64_t entry = thread_number(), key = s.loose[entry].key;
  const int row = s.rows[entry], place = (at.item - offsets[row]) % kRun;
  const Entry* run = s.loose + entry - place;
  const int length = min(kRun, offsets[row + 1] - (at.item - place));
  int rank = 0;
  for (int i = 0; i < length; ++i) rank += run[i].key < key;
  s.sorted[entry - place + rank].key = key;
}

// Writes places [first, last) of what merging each two sorted runs of `width` entries gives.
__device__ void merge_runs(const Entry* from, Entry* to, int count, int width, int first,
                           int last) {
  while (first < last) {
    const int start = first & -(2 * width);
    const int middle = min(start + width, count), end = min(middle + width, count);
    // The places before `first` take the left run up to `left`, and the rest from the right one.
    int left = max(start, first - (end - middle));
    for (int most = min(first, middle); left < most;) {
      const int tried = left + (most - left) / 2;
      if (from[tried].key < from[middle + (first - tried) - 1].key) {
        left = tried + 1;
      } else {
        most = tried;
      }
    }
    for (int right = middle + (first - left); first < min(last, end); ++first) {
      const int64_t a = left < middle ? from[left].key : INT64_MAX;
      const int64_t b = right < end ? from[right].key : INT64_MAX;
      to[first].key = min(a, b);
      left += a<b, right += a> b;
    }
  }
}

// A warp for each row. In every pass, each lane writes an equal share of it.
__global__ void merge_and_weigh(GraphBuild b, Scratch s) {
  const int64_t token = thread_number() / kWarp, image = token / b.tokens;
  if (image >= b.batch) return;
  const int lane = threadIdx.x % kWarp, edges = b.tokens * b.neighbors;
  const int32_t* offsets = b.row_offsets + token + image;
  const int64_t start = image * 2 * edges + offsets[0];
  const int count = offsets[1] - offsets[0], share = (count + kWarp - 1) / kWarp;
  Entry *keys = s.sorted + start, *spare = s.loose + start;
  for (int width = kRun; width < count; width *= 2) {
    merge_runs(keys, spare, count, width, lane * share, min((lane + 1) * share, count));
    __syncwarp();
    Entry* const merged = spare;
    spare = keys, keys = merged;
  }

  const float* bandwidths = b.distances + image * edges + b.bandwidth_rank - 1;
  const auto bandwidth = [&](int of) {
    return fmax(double{bandwidths[of * b.neighbors]}, kSmallestBandwidth);
  };
  const double own = bandwidth(static_cast<int>(token - image * b.tokens));
  double degree = 0;
#pragma unroll 1
  for (int i = lane; i < count; i += kWarp) {
    const int column = static_cast<int>(keys[i].key >> 32), edge = static_cast<int>(keys[i].key);
    const double distance = s.distances[image * edges + edge];
    const double weight = exp(-distance * distance / (own * bandwidth(column)));
    b.columns[start + i] = column, s.sorted[start + i].weight = weight;
    degree += weight;
  }
  for (int apart = kWarp / 2; apart > 0; apart /= 2) {
    degree += __shfl_xor_sync(kWholeWarp, degree, apart);
  }
  if (lane == 0) s.scales[token] = degree > 0 ? 1 / sqrt(degree) : 0;
}

__global__ void normalise(GraphBuild b, Scratch s) {
  const Place at(2 * b.tokens * b.neighbors);
  if (at.image >= b.batch) return;
  const int64_t entry = thread_number();
  const double* scales = s.scales + at.image * b.tokens;
  const bool used = at.item < b.row_offsets[at.image * (b.tokens + 1) + b.tokens];
  if (!used) b.columns[entry] = 0;
  const double value =
      used ? s.sorted[entry].weight * scales[s.rows[entry]] * scales[b.columns[entry]] : 0;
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
  launch("run narrow_indices", narrow_indices, edges, stream, b, s);
  launch("run count_arrivals", count_arrivals, rows * lanes_a_list(b.neighbors), stream, b, s);
  launch("run find_offsets", find_offsets, rows + b.batch, stream, b, s);
  launch("run place_edges", place_edges, edges, stream, b, s);
  launch("run sort_runs", sort_runs, 2 * edges, stream, b, s);
  launch("run merge_and_weigh", merge_and_weigh, rows * kWarp, stream, b, s);
  launch("run normalise", normalise, 2 * edges, stream, b, s);
}

}  // namespace maviseg::gpu
