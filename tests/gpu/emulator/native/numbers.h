// PTX's types under PTX's names, and their bits in a 64-bit register.
#pragma once

#include <bit>
#include <concepts>
#include <cstdint>

using u8 = uint8_t;
using u16 = uint16_t;
using u32 = uint32_t;
using u64 = uint64_t;
using s8 = int8_t;
using s16 = int16_t;
using s32 = int32_t;
using s64 = int64_t;
using f16 = _Float16;
using f32 = float;
using f64 = double;

template <class T>
inline T as(u64 x) {
  if constexpr (std::is_same_v<T, bool>)
    return x & 1;
  else if constexpr (std::is_same_v<T, f16>)
    return std::bit_cast<f16>(u16(x));
  else if constexpr (std::is_same_v<T, f32>)
    return std::bit_cast<f32>(u32(x));
  else if constexpr (std::is_same_v<T, f64>)
    return std::bit_cast<f64>(x);
  else
    return T(x);
}
inline u64 bits(f16 x) { return std::bit_cast<u16>(x); }
inline u64 bits(f32 x) { return std::bit_cast<u32>(x); }
inline u64 bits(f64 x) { return std::bit_cast<u64>(x); }
inline u64 bits(std::integral auto x) { return u64(x); }
