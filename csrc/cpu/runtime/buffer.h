// Uninitialised, aligned scratch memory.
#pragma once

#include <algorithm>
#include <memory>

#include "runtime/scratch.h"
#include "simd/kernels.h"

namespace maviseg {

constexpr Index divide_up(Index value, Index divisor) { return (value + divisor - 1) / divisor; }
constexpr Index round_up(Index value, Index multiple) {
  return divide_up(value, multiple) * multiple;
}

constexpr Index element_bytes(Dtype dtype) {
  return dtype == Dtype::kFloat64 ? 8 : dtype == Dtype::kFloat32 ? 4 : 2;
}

template <class T>
class Buffer {
 public:
  Buffer() = default;

  explicit Buffer(Index count) {
    const Block block = take_block(std::max<Index>(count, 1) * sizeof(T));
    memory_ = {static_cast<T*>(block.memory), Free{block.bytes}};
  }

  Buffer(Index count, T value) : Buffer(count) { std::fill_n(data(), count, value); }

  T* data() const { return memory_.get(); }
  T* at(Index offset) const { return data() + offset; }
  T& operator[](Index offset) const { return data()[offset]; }

 private:
  struct Free {
    size_t bytes;
    void operator()(T* memory) const { return_block({memory, bytes}); }
  };
  std::unique_ptr<T, Free> memory_;
};

}  // namespace maviseg
