#include "runtime/scratch.h"

#include <pthread.h>
#include <sys/mman.h>

#include <algorithm>
#include <cstdlib>
#include <mutex>

namespace maviseg {
namespace {

// malloc reuses smaller blocks well enough by itself.
constexpr size_t kSmallestKept = 64 << 10;
// About twice what a call at N = 4096 and d = 3072 takes.
constexpr size_t kMostBytes = 256 << 20;
constexpr int kMostBlocks = 256;
constexpr size_t kHugePage = 2 << 20;

// Oldest first. All of it is constant-initialised and never destroyed, so it is safe at exit.
std::mutex mutex;
Block kept[kMostBlocks];
int kept_count = 0;
size_t kept_bytes = 0;

// Held across a fork, so that the child never inherits it locked by a thread that isn't there.
const int fork_handlers =
    pthread_atfork([] { mutex.lock(); }, [] { mutex.unlock(); }, [] { mutex.unlock(); });

Block remove(int index) {
  const Block block = kept[index];
  std::copy(kept + index + 1, kept + kept_count--, kept + index);
  kept_bytes -= block.bytes;
  return block;
}

Block allocate(size_t bytes) {
  const bool huge = bytes >= kHugePage;
  if (huge) bytes = (bytes + kHugePage - 1) / kHugePage * kHugePage;
  void* memory = nullptr;
  if (posix_memalign(&memory, huge ? kHugePage : 64, bytes) != 0) return {};
#if defined(MADV_HUGEPAGE)
  // First touching 50 MB takes 33 ms in 4 KB pages and 3 ms in huge ones.
  if (huge) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
  return {memory, bytes};
}

bool is_kept(size_t bytes) {
#if defined(__SANITIZE_ADDRESS__)
  return false;  // a reused block would hide an overrun
#endif
  return kSmallestKept <= bytes && bytes <= kMostBytes;
}

}  // namespace

Block take_block(size_t bytes) {
  if (is_kept(bytes)) {
    const std::lock_guard<std::mutex> lock(mutex);
    // The closest fit, and of equals the newest, which is the likeliest to be in a cache.
    int best = -1;
    for (int i = 0; i < kept_count; ++i) {
      const bool fits = bytes <= kept[i].bytes && kept[i].bytes <= 2 * bytes;
      if (fits && (best < 0 || kept[i].bytes <= kept[best].bytes)) best = i;
    }
    if (best >= 0) return remove(best);
  }
  Block block = allocate(bytes);
  if (!block.memory && release_scratch() > 0) block = allocate(bytes);
  if (!block.memory) throw OutOfMemory(bytes, "bytes");
  return block;
}

void return_block(Block block) noexcept {
  if (!is_kept(block.bytes)) return std::free(block.memory);
  const std::lock_guard<std::mutex> lock(mutex);
  while (kept_count == kMostBlocks || kept_bytes + block.bytes > kMostBytes)
    std::free(remove(0).memory);
  kept[kept_count++] = block;
  kept_bytes += block.bytes;
}

size_t release_scratch() noexcept {
  const std::lock_guard<std::mutex> lock(mutex);
  const size_t released = kept_bytes;
  while (kept_count > 0) std::free(remove(kept_count - 1).memory);
  return released;
}

}  // namespace maviseg
