// Intel's matrix unit in plain loops, for tiles of 16 rows of 64 bytes, and a processor that has
// it.
#pragma once

#include <unistd.h>

#include <cstdint>
#include <cstdlib>
#include <cstring>

namespace emulated {

inline thread_local uint8_t tiles[8][16][64];
inline thread_local bool configured = false;

inline void configure(const void* given) {
  uint8_t expected[64] = {1};
  for (int tile = 0; tile < 8; ++tile) expected[16 + 2 * tile] = 64, expected[48 + tile] = 16;
  configured = std::memcmp(given, expected, sizeof expected) == 0;
}

inline uint8_t* row(int tile, int number) {
  if (!configured) std::abort();  // as the unit would fault
  return tiles[tile][number];
}

inline void load(int tile, const void* from, long stride) {
  for (int i = 0; i < 16; ++i) std::memcpy(row(tile, i), (const char*)from + i * stride, 64);
}

inline void store(int tile, void* to, long stride) {
  for (int i = 0; i < 16; ++i) std::memcpy((char*)to + i * stride, row(tile, i), 64);
}

template <class A, class B>
void multiply(int c, int a, int b) {
  for (int i = 0; i < 16; ++i) {
    uint32_t sums[16];
    std::memcpy(sums, row(c, i), 64);
    for (int k = 0; k < 64; ++k) {
      for (int j = 0; j < 16; ++j) sums[j] += A(tiles[a][i][k]) * B(tiles[b][k / 4][4 * j + k % 4]);
    }
    std::memcpy(row(c, i), sums, 64);
  }
}

inline long grant(long, uint64_t* features) { return *features = ~uint64_t{0}, 0; }
inline long grant(long, long) { return 0; }

}  // namespace emulated

#undef _tile_zero
#undef _tile_loadd
#undef _tile_stream_loadd
#undef _tile_stored
#undef _tile_dpbssd
#undef _tile_dpbsud
#undef _tile_dpbusd
#undef _tile_dpbuud
#define _tile_loadconfig emulated::configure
#define _tile_release() (emulated::configured = false)
#define _tile_zero(tile) std::memset(emulated::row(tile, 0), 0, 16 * 64)
#define _tile_loadd emulated::load
#define _tile_stream_loadd emulated::load
#define _tile_stored emulated::store
#define _tile_dpbssd emulated::multiply<int8_t, int8_t>
#define _tile_dpbsud emulated::multiply<int8_t, uint8_t>
#define _tile_dpbusd emulated::multiply<uint8_t, int8_t>
#define _tile_dpbuud emulated::multiply<uint8_t, uint8_t>
#define __get_cpuid_count(leaf, part, a, b, c, d) (*(a) = *(b) = *(c) = *(d) = ~0u)
#define syscall(number, ...) emulated::grant(__VA_ARGS__)
