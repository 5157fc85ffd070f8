// From neighbour lists to P = D^-1/2 max(W, W^T) D^-1/2 in CSR form, for a batch, on a GPU.
// Nothing here allocates or waits for the device, so it can be captured in a CUDA graph.
#pragma once

#include <cstddef>
#include <cstdint>

namespace maviseg::gpu {

// Every array has a batch axis in front.
struct GraphBuild {
  const float* distances;  // tokens x neighbors
  const int64_t* indices;  // likewise; no value can take an access out of range
  int32_t* row_offsets;    // tokens + 1
  int32_t* columns;        // 2 * tokens * neighbors: sorted within a row, and zero past the last
  float* values;           // likewise
  void* workspace;         // workspace_bytes()
  int64_t batch;
  int tokens, neighbors, bandwidth_rank;
};

size_t workspace_bytes(int64_t batch, int tokens, int neighbors);

// Both throw std::runtime_error, naming the step, if CUDA reports an error.
// `probe` asks whether this device and its driver can run the kernels, without launching any.
void probe(int device);
void build_graph(const GraphBuild& build, int device, void* stream);

}  // namespace maviseg::gpu
