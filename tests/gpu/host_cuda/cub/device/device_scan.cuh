#pragma once

#include <cuda_runtime.h>

#include <utility>

namespace cub {

struct DeviceScan {
  template <class T>
  static cudaError_t ExclusiveSum(void* storage, size_t& size, T* in, T* out, int count,
                                  cudaStream_t stream = nullptr) {
    if (storage == nullptr) return size = 2000, cudaSuccess;
    if (size < 2000 || !host::accepts(stream)) return cudaErrorInvalidValue;
    T total = 0;
    for (int i = 0; i < count; ++i) out[i] = std::exchange(total, total + in[i]);
    return cudaSuccess;
  }
};

}  // namespace cub
