// Just enough of the CUDA runtime to run csrc/cuda's own source on the host. Threads run one at a
// time, last to first, which suits kernels whose threads never wait for each other.
#pragma once

#include <math.h>

#include <cstring>
#include <utility>

#define __global__
#define __device__

struct dim3 {
  dim3(unsigned x = 1) : x(x) {}
  unsigned x;
};
inline dim3 blockIdx, blockDim, threadIdx;

enum cudaError_t { cudaSuccess, cudaErrorInvalidValue };
using cudaStream_t = struct Stream*;

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  cudaStream_t stream;
};

struct cudaFuncAttributes {};

namespace host {

// What tests set and read, through ctypes.
struct State {
  long device, stream;  // on which work must arrive
  long failing_call;    // counted from 1; 0 for none
  long idle;            // count the launches, but run nothing
  long calls, current_device, last_error;
};

}  // namespace host

extern "C" {
__attribute__((visibility("default"))) inline host::State host_cuda_state{};
}

namespace host {

// As in CUDA, an error that nobody has read makes the next call fail too.
inline cudaError_t status(bool right_place) {
  State& state = host_cuda_state;
  if (++state.calls == state.failing_call || !right_place) state.last_error = cudaErrorInvalidValue;
  return static_cast<cudaError_t>(state.last_error);
}

inline cudaError_t submit(cudaStream_t stream) {
  const State& state = host_cuda_state;
  return status(state.current_device == state.device &&
                reinterpret_cast<long>(stream) == state.stream);
}

}  // namespace host

inline int atomicAdd(int* counter, int amount) { return (*counter += amount) - amount; }

inline const char* cudaGetErrorString(cudaError_t) { return "invalid value"; }
inline cudaError_t cudaGetLastError() {
  return static_cast<cudaError_t>(std::exchange(host_cuda_state.last_error, 0));
}
inline cudaError_t cudaGetDevice(int* device) {
  return *device = host_cuda_state.current_device, cudaSuccess;
}
inline cudaError_t cudaSetDevice(int device) {
  return host_cuda_state.current_device = device, cudaSuccess;
}

template <class Kernel>
cudaError_t cudaFuncGetAttributes(cudaFuncAttributes*, Kernel) {
  return host::status(host_cuda_state.current_device == host_cuda_state.device);
}

inline cudaError_t cudaMemsetAsync(void* memory, int value, size_t bytes, cudaStream_t stream) {
  if (!host_cuda_state.idle) std::memset(memory, value, bytes);
  return host::submit(stream);
}

template <class Kernel, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, Kernel kernel,
                               Arguments... arguments) {
  if (config->gridDim.x == 0) return host::status(false);
  if (const cudaError_t error = host::submit(config->stream); error || host_cuda_state.idle)
    return error;
  blockDim = config->blockDim;
  for (blockIdx.x = config->gridDim.x; blockIdx.x--;) {
    for (threadIdx.x = blockDim.x; threadIdx.x--;) kernel(arguments...);
  }
  return cudaSuccess;
}
