// Just enough of the CUDA runtime to run csrc/cuda's own source on the host. Threads run one at a
// time, last to first, which suits kernels whose threads never wait for each other.
#pragma once

#include <math.h>

#include <cstdlib>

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

namespace host {

inline int device = 0;

inline long setting(const char* name) { return std::atol(std::getenv(name)); }

// Work must arrive on the device and stream that the test names, and fails when it says so.
inline bool accepts(cudaStream_t stream) {
  static long calls = 0;
  const long failing = setting("HOST_CUDA_FAILING_STEP");
  if (failing > 0 && ++calls == failing) {
    calls = 0;
    return false;
  }
  return device == setting("HOST_CUDA_DEVICE") &&
         reinterpret_cast<long>(stream) == setting("HOST_CUDA_STREAM");
}

}  // namespace host

inline const char* cudaGetErrorString(cudaError_t) { return "invalid value"; }
inline cudaError_t cudaGetDevice(int* device) { return *device = host::device, cudaSuccess; }
inline cudaError_t cudaSetDevice(int device) { return host::device = device, cudaSuccess; }

template <class Kernel, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, Kernel kernel,
                               Arguments... arguments) {
  if (config->gridDim.x == 0 || !host::accepts(config->stream)) return cudaErrorInvalidValue;
  blockDim = config->blockDim;
  for (blockIdx.x = config->gridDim.x; blockIdx.x--;) {
    for (threadIdx.x = blockDim.x; threadIdx.x--;) kernel(arguments...);
  }
  return cudaSuccess;
}
