// Uninitialised, aligned scratch memory.
#pragma once

#include <sys/mman.h>

#include <algorithm>
#include <cstdlib>
#include <memory>
#include <new>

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
    // First touching 50 MB takes 33 ms in 4 KB pages and 3 ms in huge ones.
    constexpr Index kHugePage = 2 << 20;
    Index bytes = std::max<Index>(count, 1) * sizeof(T);
    const bool huge = bytes >= kHugePage;
    if (huge) bytes = round_up(bytes, kHugePage);
    void* memory = nullptr;
    if (posix_memalign(&memory, huge ? kHugePage : 64, bytes) != 0) throw std::bad_alloc();
#if defined(MADV_HUGEPAGE)
    if (huge) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
    memory_.reset(static_cast<T*>(memory));
  }

  Buffer(Index count, T value) : Buffer(count) { std::fill_n(data(), count, value); }

  T* data() const { return memory_.get(); }
  T* at(Index offset) const { return data() + offset; }
  T& operator[](Index offset) const { return data()[offset]; }

 private:
  struct Free {
    void operator()(T* memory) const { std::free(memory); }
  };
  std::unique_ptr<T, Free> memory_;
};

}  // namespace maviseg
