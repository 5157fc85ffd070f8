// Every edge is listed in both directions and radix-sorted by (row, column). Mutual edges then sit
// side by side, and a scan removes the second copies. There are no atomics: each sum is one
// thread's, in column order, so the result is the same on every run.
#include <algorithm>
#include <cfloat>
#include <cub/device/device_radix_sort.cuh>
#include <cub/device/device_scan.cuh>

#include "build_graph.h"
#include "runtime.cuh"

namespace maviseg::gpu {
namespace {

// Bits in a token number. A key is a row's number above a column's.
int token_bits(int tokens) {
  int bits = 1;
  while ((1 << bits) < tokens) ++bits;
  return bits;
}

__global__ void list_edges(const int64_t* indices, int edges, int neighbors, int bits,
                           uint64_t* keys, int32_t* sources) {
  const int edge = thread_number();
  if (edge >= edges) return;
  const uint64_t row = edge / neighbors, column = indices[edge];
  keys[edge] = row << bits | column;
  keys[edges + edge] = column << bits | row;
  sources[edge] = sources[edges + edge] = edge;
}

// One flag more than there are keys, so that the scan ends with the total.
__global__ void flag_first_copies(const uint64_t* keys, int count, int32_t* flags) {
  const int i = thread_number();
  if (i <= count) flags[i] = i < count && (i == 0 || keys[i] != keys[i - 1]);
}

__global__ void keep_first_copies(const uint64_t* keys, const int32_t* sources,
                                  const int32_t* slots, const double* weights, int count, int bits,
                                  int32_t* rows, int32_t* columns, double* kept) {
  const int i = thread_number();
  if (i >= count || slots[i + 1] == slots[i]) return;
  const bool mutual = i + 1 < count && keys[i + 1] == keys[i];
  rows[slots[i]] = static_cast<int32_t>(keys[i] >> bits);
  columns[slots[i]] = static_cast<int32_t>(keys[i] & ((uint64_t{1} << bits) - 1));
  kept[slots[i]] = fmax(weights[sources[i]], weights[sources[i + mutual]]);
}

__global__ void sum_rows(const int32_t* rows, const int32_t* total, const double* kept, int tokens,
                         int32_t* row_offsets, double* scales) {
  const int row = thread_number();
  if (row > tokens) return;
  const auto start_of = [=](int wanted) {
    int low = 0;
    for (int high = *total; low < high;) {
      const int middle = low + (high - low) / 2;
      if (rows[middle] < wanted) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    return low;
  };
  const int first = row_offsets[row] = start_of(row);
  if (row == tokens) return;
  double degree = 0;
  for (int i = first, last = start_of(row + 1); i < last; ++i) degree += kept[i];
  scales[row] = degree > 0 ? 1 / sqrt(degree) : 0;
}

__global__ void normalise(const int32_t* rows, const int32_t* total, const double* kept,
                          const double* scales, int count, int32_t* columns, float* values) {
  const int i = thread_number();
  if (i >= count) return;
  if (i >= *total) columns[i] = 0;
  const double value = i < *total ? kept[i] * scales[rows[i]] * scales[columns[i]] : 0;
  values[i] = value < FLT_MIN ? 0 : static_cast<float>(value);
}

// Carves the workspace. With a null base it only measures.
struct Scratch {
  size_t size = 0, cub_size = 0;
  cub::DoubleBuffer<uint64_t> keys;
  cub::DoubleBuffer<int32_t> sources;
  int32_t* slots;
  double* scales;
  void* cub_storage;

  Scratch(void* base, int tokens, int count) {
    const auto take = [&](size_t bytes) {
      const uintptr_t address = reinterpret_cast<uintptr_t>(base) + size;
      size += (bytes + 255) / 256 * 256;
      return reinterpret_cast<void*>(address);
    };
    for (int half = 0; half < 2; ++half) {
      keys.d_buffers[half] = static_cast<uint64_t*>(take(sizeof(uint64_t) * count));
      sources.d_buffers[half] = static_cast<int32_t*>(take(sizeof(int32_t) * count));
    }
    slots = static_cast<int32_t*>(take(sizeof(int32_t) * (count + 1)));
    scales = static_cast<double*>(take(sizeof(double) * tokens));
    size_t sort_size = 0, scan_size = 0;
    check(cub::DeviceRadixSort::SortPairs(nullptr, sort_size, keys, sources, count, 0,
                                          2 * token_bits(tokens)),
          "size the sort");
    check(cub::DeviceScan::ExclusiveSum(nullptr, scan_size, slots, slots, count + 1),
          "size the scan");
    cub_size = std::max(sort_size, scan_size);
    cub_storage = take(cub_size);
  }
};

}  // namespace

size_t workspace_bytes(int tokens, int neighbors, int device) {
  const DeviceScope scope(device);
  return Scratch(nullptr, tokens, 2 * tokens * neighbors).size;
}

void build_graph(const GraphBuild& b, int device, void* stream_handle) {
  const DeviceScope scope(device);
  const cudaStream_t stream = static_cast<cudaStream_t>(stream_handle);
  const int edges = b.tokens * b.neighbors, count = 2 * edges, bits = token_bits(b.tokens);
  Scratch s(b.workspace, b.tokens, count);
  if (s.size > b.workspace_size) throw std::invalid_argument("the workspace is too small");

  launch("list the edges", list_edges, edges, stream, b.indices, edges, b.neighbors, bits,
         s.keys.Current(), s.sources.Current());
  check(cub::DeviceRadixSort::SortPairs(s.cub_storage, s.cub_size, s.keys, s.sources, count, 0,
                                        2 * bits, stream),
        "sort the edges");
  launch("flag mutual edges", flag_first_copies, count + 1, stream, s.keys.Current(), count,
         s.slots);
  check(
      cub::DeviceScan::ExclusiveSum(s.cub_storage, s.cub_size, s.slots, s.slots, count + 1, stream),
      "number the edges");

  // The sort's spare halves are free again.
  int32_t* rows = s.sources.Alternate();
  double* kept = reinterpret_cast<double*>(s.keys.Alternate());
  const int32_t* total = s.slots + count;
  launch("merge mutual edges", keep_first_copies, count, stream, s.keys.Current(),
         s.sources.Current(), s.slots, b.weights, count, bits, rows, b.columns, kept);
  launch("sum the rows", sum_rows, b.tokens + 1, stream, rows, total, kept, b.tokens, b.row_offsets,
         s.scales);
  launch("normalise", normalise, count, stream, rows, total, kept, s.scales, count, b.columns,
         b.values);
}

}  // namespace maviseg::gpu
