// The AVX-512 kernels, and on Intel's matrix unit the products of long int16 rows and of layers.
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

// ARCH_GET_XCOMP_SUPP, ARCH_REQ_XCOMP_PERM and XFEATURE_XTILEDATA, which older headers lack.
constexpr long kListSupported = 0x1021, kRequestPermission = 0x1023, kTileData = 18;

// A tile register holds 16 cache lines. Two of them hold a block of int16: its low bytes, then its
// high ones.
constexpr Index kLineBytes = 64, kBlock = kUnitRows * kUnitChannels, kLine = kLineBytes / 2;

void split_bytes(const int16_t* rows, Index channels, bool as_columns, int16_t* out) {
  using Bytes = VectorOf<uint8_t, kLineBytes / 2>::type;
  for (Index k = 0; k < channels; k += kUnitChannels, out += kBlock) {
    Bytes lines[2][2 * kUnitRows];
    for (Index i = 0; i < 2 * kUnitRows; ++i) {
      const Vector<int16_t> integers = load(rows + i / 2 * channels + k + i % 2 * kLine);
      lines[0][i] = __builtin_convertvector(integers, Bytes);
      lines[1][i] = __builtin_convertvector(integers >> 8, Bytes);
    }
    for (Index half = 0; half < 2; ++half) {
      int16_t* tile = out + half * kBlock / 2;
      if (as_columns) {
        kAvx512Kernels.transpose(lines[half], kUnitRows, kUnitRows, kUnitRows, tile, kUnitRows);
      } else {
        __builtin_memcpy(tile, lines[half], sizeof lines[half]);
      }
    }
  }
}

// Walks through `length` elements, a cache line at a time.
struct Fetcher {
  const int16_t* from;
  Index length, at = 0;

  void fetch(Index lines) {
    for (; lines > 0 && at < length; --lines, at += kLine) __builtin_prefetch(from + at, 0, 2);
  }
};

// The four sums stay in their registers for the whole row. None overflows in 2^16 channels.
MAVISEG_AMX inline void multiply_block(const ByteProduct& p, const int16_t* a, const int16_t* b,
                                       float* c, Fetcher& next) {
  _tile_zero(0);
  _tile_zero(1);
  _tile_zero(2);
  _tile_zero(3);
  for (Index k = 0; k < kUnitRows * p.channels; k += kBlock) {
    _tile_stream_loadd(4, a + k, kLineBytes);
    _tile_stream_loadd(6, b + k, kLineBytes);
    _tile_dpbuud(0, 4, 6);
    _tile_stream_loadd(7, b + k + kBlock / 2, kLineBytes);
    _tile_dpbusd(1, 4, 7);
    _tile_stream_loadd(5, a + k + kBlock / 2, kLineBytes);
    _tile_dpbsud(2, 5, 6);
    _tile_dpbssd(3, 5, 7);
    next.fetch(3);
  }
  using Sums = VectorOf<int32_t, kLineBytes / 2>::type;
  Sums sums[4][2 * kUnitRows];
  _tile_stored(0, sums[0], kLineBytes);
  _tile_stored(1, sums[1], kLineBytes);
  _tile_stored(2, sums[2], kLineBytes);
  _tile_stored(3, sums[3], kLineBytes);
  for (Index i = 0; i < 2 * kUnitRows; ++i) {
    const auto wide = [](auto sum) { return __builtin_convertvector(sum, Vector<double>); };
    const auto lows = (VectorOf<uint32_t, sizeof(Sums)>::type)sums[0][i];
    const Vector<double> dots =
        wide(lows) + 256 * (wide(sums[1][i]) + wide(sums[2][i]) + 256 * wide(sums[3][i]));
    const auto rounded = __builtin_convertvector(dots, VectorOf<float, sizeof(Sums)>::type);
    __builtin_memcpy(c + i / 2 * p.c_row + i % 2 * kUnitRows / 2, &rounded, sizeof rounded);
  }
}

struct alignas(64) TileShapes {
  uint8_t palette = 1, reserved[15] = {};
  uint16_t bytes[16] = {64, 64, 64, 64, 64, 64, 64, 64};
  uint8_t rows[16] = {16, 16, 16, 16, 16, 16, 16, 16};
};
constexpr TileShapes kTileShapes;

MAVISEG_AMX void multiply_bytes(const ByteProduct& p) {
  // GCC's tile loads don't tell it that they read memory.
  asm volatile("" ::: "memory");
  _tile_loadconfig(&kTileShapes);
  const Index group = kUnitRows * p.channels;
  for (Index column = 0; column < p.columns; column += kUnitRows) {
    const int16_t* b = p.b + column * p.channels;
    Fetcher next{b + group, column + kUnitRows < p.columns ? group : 0};
    for (Index row = 0; row < p.rows && !(p.upper_only && row > column); row += kUnitRows) {
      multiply_block(p, p.a + row * p.channels, b, p.c + row * p.c_row + column, next);
    }
  }
  _tile_release();
}

MAVISEG_AMX void multiply_layer_bytes(const LayerProduct& p) {
  asm volatile("" ::: "memory");
  _tile_loadconfig(&kTileShapes);
  const Index panel = kLayerPanel * p.depth, a_bytes = 4 * p.depth, c_bytes = 4 * p.c_row;
  for (Index column = 0; column < p.columns; column += 2 * kLayerPanel) {
    const int32_t* b = p.b + column * p.depth;
    Fetcher next{reinterpret_cast<const int16_t*>(b + 2 * panel),
                 p.b_end - b > 2 * panel ? 4 * panel : 0};
    for (Index row = 0; row < p.rows; row += 2 * kUnitRows) {
      const int32_t* a = p.a + row * p.depth;
      _tile_zero(0);
      _tile_zero(1);
      _tile_zero(2);
      _tile_zero(3);
      for (Index k = 0; k < p.depth; k += kUnitRows) {
        _tile_stream_loadd(4, a + k, a_bytes);
        _tile_loadd(6, b + k * kLayerPanel, kLineBytes);
        _tile_dpbusd(0, 4, 6);
        _tile_loadd(7, b + panel + k * kLayerPanel, kLineBytes);
        _tile_dpbusd(1, 4, 7);
        _tile_stream_loadd(5, a + kUnitRows * p.depth + k, a_bytes);
        _tile_dpbusd(2, 5, 6);
        _tile_dpbusd(3, 5, 7);
        next.fetch(11);  // so that kLayerRows fetch all of the next two panels
      }
      int32_t *upper = p.c + row * p.c_row + column, *lower = upper + kUnitRows * p.c_row;
      _tile_stored(0, upper, c_bytes);
      _tile_stored(1, upper + kLayerPanel, c_bytes);
      _tile_stored(2, lower, c_bytes);
      _tile_stored(3, lower + kLayerPanel, c_bytes);
    }
  }
  _tile_release();
}

}  // namespace

const Kernels* amx_kernels() {
  constexpr unsigned kTileAndInt8 = 3u << 24;
  static const Kernels table = [] {
    Kernels table = kAvx512Kernels;
    table.name = "amx";
    table.split_bytes = split_bytes;
    table.multiply_bytes = multiply_bytes;
    table.multiply_layer_bytes = multiply_layer_bytes;
    return table;
  }();
  unsigned eax, ebx, ecx, edx;
  uint64_t known = 0;
  static const bool usable =
      __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) && (edx & kTileAndInt8) == kTileAndInt8 &&
      syscall(SYS_arch_prctl, kListSupported, &known) == 0 && (known >> kTileData & 1);
  return usable ? &table : nullptr;
}

bool amx_is_granted() {
  static const bool granted = syscall(SYS_arch_prctl, kRequestPermission, kTileData) == 0;
  return granted;
}

}  // namespace maviseg

#else

const maviseg::Kernels* maviseg::amx_kernels() { return nullptr; }
bool maviseg::amx_is_granted() { return false; }

#endif
