// Scratch memory that outlives a call. Fresh pages cost the system more to clear than we spend on
// filling them, so freed blocks are kept for the next call, up to a limit. They hold no results.
#pragma once

#include <cstddef>
#include <cstdio>
#include <new>

namespace maviseg {

// Python gets a MemoryError with its text.
class OutOfMemory : public std::bad_alloc {
 public:
  OutOfMemory(size_t count, const char* things) {
    std::snprintf(text_, sizeof text_, "no room for %zu more %s", count, things);
  }
  const char* what() const noexcept override { return text_; }

 private:
  char text_[64];
};

struct Block {
  void* memory = nullptr;
  size_t bytes = 0;
};

// At least `bytes`, aligned to a cache line. Throws OutOfMemory.
Block take_block(size_t bytes);
void return_block(Block block) noexcept;

// Gives every kept block back to the system, and returns how many bytes that was.
size_t release_scratch() noexcept;

}  // namespace maviseg
