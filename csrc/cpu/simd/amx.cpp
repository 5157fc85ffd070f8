// The AVX-512 kernels, with the int16 product moved to Intel's matrix unit.
//
// The unit multiplies bytes. With x = 256 high + low, where high is signed and low is not, four
// byte products add up to the int16 product exactly.
#include "simd/kernels.h"

// GCC's and Clang's headers for it. An older compiler builds the package without this instruction
// set.
#if defined(__linux__) && (__has_include(<amxint8intrin.h>) || __has_include(<amxintrin.h>))

#include <cpuid.h>
#include <immintrin.h>
#include <sys/syscall.h>
#include <unistd.h>

#define MAVISEG_VECTOR_BYTES 64
#include "vector.h"

#define MAVISEG_AMX __attribute__((target("amx-tile,amx-int8")))

namespace maviseg {
namespace {

// A tile register is 16 x 16 elements of four bytes.
constexpr Index kSide = 16, kLineBytes = 64;
static_assert(kByteBlock == 2 * kSide);

// Each block becomes a cache line of low bytes, then one of high bytes.
void split_bytes(int16_t* row, Index pairs) {
  using Bytes = VectorOf<uint8_t, kLineBytes / 2>::type;
  for (int16_t* block = row; block < row + 2 * pairs; block += 2 * kByteBlock) {
    const Vector<int16_t> first = load(block), second = load(block + kByteBlock);
    const Bytes split[] = {
        __builtin_convertvector(first, Bytes), __builtin_convertvector(second, Bytes),
        __builtin_convertvector(first >> 8, Bytes), __builtin_convertvector(second >> 8, Bytes)};
    __builtin_memcpy(block, split, sizeof split);
  }
}

// Walks through `length` elements, a cache line at a time.
struct Fetcher {
  const int32_t* from;
  Index length, at = 0;

  void fetch(Index lines) {
    for (; lines > 0 && at < length; --lines, at += kSide) __builtin_prefetch(from + at, 0, 2);
  }
};

MAVISEG_AMX inline void multiply_block(const PairProduct& p, const int32_t* a, const int32_t* b,
                                       float* c, Fetcher& next_a, Fetcher& next_b) {
  const Index a_stride = 4 * p.a_row, b_stride = 4 * p.b_depth;
  _tile_zero(0);
  _tile_zero(1);
  _tile_zero(2);
  _tile_zero(3);
  for (Index k = 0; k < p.depth; k += kByteBlock) {
    _tile_loadd(4, a + k, a_stride);
    _tile_stream_loadd(6, b + k * p.b_depth, b_stride);
    _tile_dpbuud(0, 4, 6);
    _tile_stream_loadd(7, b + (k + kSide) * p.b_depth, b_stride);
    _tile_dpbusd(1, 4, 7);
    next_a.fetch(3);
    _tile_loadd(5, a + k + kSide, a_stride);
    _tile_dpbsud(2, 5, 6);
    _tile_dpbssd(3, 5, 7);
    next_b.fetch(3);
  }
  Words parts[4][kSide];
  _tile_stored(0, parts[0], kLineBytes);
  _tile_stored(1, parts[1], kLineBytes);
  _tile_stored(2, parts[2], kLineBytes);
  _tile_stored(3, parts[3], kLineBytes);
  for (Index i = 0; i < kSide; ++i, c += p.c_row) {
    const Ints sum = (Ints)(parts[0][i] + ((parts[1][i] + parts[2][i]) << 8) + (parts[3][i] << 16));
    const Floats dots = __builtin_convertvector(sum, Floats);
    store(c, p.accumulate ? dots + load(c) : dots);
  }
}

struct alignas(64) TileShapes {
  uint8_t palette = 1, reserved[15] = {};
  uint16_t bytes[16] = {64, 64, 64, 64, 64, 64, 64, 64};
  uint8_t rows[16] = {16, 16, 16, 16, 16, 16, 16, 16};
};
constexpr TileShapes kTileShapes;

MAVISEG_AMX void multiply_pairs(const PairProduct& p) {
  // GCC's tile loads don't tell it that they read memory.
  asm volatile("" ::: "memory");
  _tile_loadconfig(&kTileShapes);
  Fetcher next_b{p.upcoming, p.upcoming ? p.columns * p.depth : 0};
  for (Index row = 0; row < p.rows; row += kSide) {
    const int32_t* a = p.a + row * p.a_row;
    Fetcher next_a{a + kSide * p.a_row, row + kSide < p.rows ? kSide * p.a_row : 0};
    for (Index column = p.upper_only ? row : 0; column < p.columns; column += kSide) {
      const int32_t* b = p.b + column / kMaxPanel * p.b_panel + column % kMaxPanel;
      multiply_block(p, a, b, p.c + row * p.c_row + column, next_a, next_b);
    }
  }
  _tile_release();
}

}  // namespace

const Kernels* amx_kernels() {
  constexpr unsigned kTileAndInt8 = 3u << 24;
  constexpr long kRequestPermission = 0x1023, kTileData = 18;
  static const Kernels table = [] {
    Kernels table = kAvx512Kernels;
    table.name = "amx";
    table.split_bytes = split_bytes;
    table.multiply_pairs = multiply_pairs;
    return table;
  }();
  unsigned eax, ebx, ecx, edx;
  static const bool usable = __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) &&
                             (edx & kTileAndInt8) == kTileAndInt8 &&
                             syscall(SYS_arch_prctl, kRequestPermission, kTileData) == 0;
  return usable ? &table : nullptr;
}

}  // namespace maviseg

#else

const maviseg::Kernels* maviseg::amx_kernels() { return nullptr; }

#endif
