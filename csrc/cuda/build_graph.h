// From neighbour lists and their weights to P = D^-1/2 max(W, W^T) D^-1/2 in CSR form, on a GPU.
// Nothing here allocates or waits for the device, so it can be captured in a CUDA graph.
#pragma once

#include <cstddef>
#include <cstdint>

namespace maviseg::gpu {

struct GraphBuild {
  const int64_t* indices;  // tokens x neighbors
  const double* weights;   // tokens x neighbors
  int32_t* row_offsets;    // tokens + 1
  int32_t* columns;        // 2 * tokens * neighbors: sorted within a row, and zero past the last
  float* values;           // likewise
  void* workspace;
  size_t workspace_size;
  int tokens, neighbors;
};

size_t workspace_bytes(int tokens, int neighbors, int device);

// Throws std::runtime_error, naming the step, if CUDA reports an error.
void build_graph(const GraphBuild& build, int device, void* stream);

}  // namespace maviseg::gpu
