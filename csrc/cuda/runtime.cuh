// Checked launches, and choosing the device.
#pragma once

#include <cuda_runtime.h>

#include <cstdint>
#include <stdexcept>
#include <string>

namespace maviseg::gpu {

inline void check(cudaError_t status, const char* step) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // CUDA keeps an error until it is read, and the next call would report it
  throw std::runtime_error(std::string("maviseg's CUDA graph build failed to ") + step + ": " +
                           cudaGetErrorString(status));
}

class DeviceScope {
 public:
  explicit DeviceScope(int device) : device_(device) {
    check(cudaGetDevice(&previous_), "read the device");
    if (device_ != previous_) check(cudaSetDevice(device_), "select the device");
  }
  ~DeviceScope() {
    if (device_ != previous_) cudaSetDevice(previous_);
  }
  DeviceScope(const DeviceScope&) = delete;
  DeviceScope& operator=(const DeviceScope&) = delete;

 private:
  int device_, previous_ = 0;
};

__device__ inline int64_t thread_number() { return int64_t{blockIdx.x} * blockDim.x + threadIdx.x; }

constexpr int kWarp = 32;
constexpr unsigned kWholeWarp = ~0u;

// Runs at least `threads` threads, in whole warps; kernels ignore the surplus.
template <class Kernel, class... Arguments>
void launch(const char* step, Kernel kernel, int64_t threads, cudaStream_t stream,
            Arguments... arguments) {
  constexpr int kBlock = 128;
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3(static_cast<unsigned>((threads + kBlock - 1) / kBlock));
  config.blockDim = dim3(kBlock);
  config.stream = stream;
  check(cudaLaunchKernelEx(&config, kernel, arguments...), step);
}

}  // namespace maviseg::gpu
