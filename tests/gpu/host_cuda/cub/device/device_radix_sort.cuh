// CUB's contract on the host: stable, on the given bits only, and the other half is clobbered.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>
#include <numeric>
#include <vector>

namespace cub {

template <class T>
struct DoubleBuffer {
  T* d_buffers[2] = {};
  int selector = 0;
  T* Current() { return d_buffers[selector]; }
  T* Alternate() { return d_buffers[selector ^ 1]; }
};

struct DeviceRadixSort {
  template <class Key, class Value>
  static cudaError_t SortPairs(void* storage, size_t& size, DoubleBuffer<Key>& keys,
                               DoubleBuffer<Value>& values, int count, int first_bit, int last_bit,
                               cudaStream_t stream = nullptr) {
    if (storage == nullptr) return size = 1000, cudaSuccess;
    if (size < 1000 || !host::accepts(stream)) return cudaErrorInvalidValue;
    std::fill_n(static_cast<char*>(storage), 1000, -1);
    const auto digits = [&](int i) {
      return (keys.Current()[i] % (Key{1} << last_bit)) >> first_bit;
    };
    std::vector<int> order(count);
    std::iota(order.begin(), order.end(), 0);
    std::stable_sort(order.begin(), order.end(),
                     [&](int a, int b) { return digits(a) < digits(b); });
    const auto permute = [&](auto& buffer) {
      for (int i = 0; i < count; ++i) buffer.Alternate()[i] = buffer.Current()[order[i]];
      std::fill_n(buffer.Current(), count, -1);
      buffer.selector ^= 1;
    };
    permute(keys);
    permute(values);
    return cudaSuccess;
  }
};

}  // namespace cub
