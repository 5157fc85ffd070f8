// Every instruction that is known, by the name that ptx.py gives it.
#pragma once

#include <functional>
#include <string>

#include "arithmetic.h"
#include "tensor_cores.h"

// clang-format off
inline std::map<std::string, Handler> handlers;
// An instruction whose lanes each compute an expression of their operands a, b and c.
#define DEFINE3(name, A, B, C, ...)                        \
  {                                                        \
    auto f = [](A a, B b, C c) { return __VA_ARGS__; };    \
    handlers[name] = lanewise<A, B, C, decltype(f)>;       \
  }
#define DEFINE(name, ...) DEFINE3(name + t, T, T, T, __VA_ARGS__)
#define INTEGERS(X) X(u8) X(s8) X(u16) X(s16) X(u32) X(s32) X(u64) X(s64)

template <class T>
void define_common(const std::string& t) {
  DEFINE("add.", T(a + b)) DEFINE("sub.", T(a - b)) DEFINE("neg.", T(-a))
  DEFINE("setp.eq.", a == b) DEFINE("setp.ne.", a < b || a > b) DEFINE("setp.lt.", a < b)
  DEFINE("setp.le.", a <= b) DEFINE("setp.gt.", a > b) DEFINE("setp.ge.", a >= b)
}

template <class T>
void define_integer(const std::string& t) {
  constexpr u32 width = 8 * sizeof(T);
  using Wide = std::conditional_t<std::is_signed_v<T>, s64, u64>;
#define X(D) DEFINE("cvt." #D ".", D(a))
  INTEGERS(X)
#undef X
  DEFINE("cvt.f32.", f32(a)) DEFINE("cvt.f64.", f64(a))
  DEFINE3("cvt.rzi." + t + ".f32", f32, T, T, saturate<T>(a))
  DEFINE3("cvt.rzi." + t + ".f64", f64, T, T, saturate<T>(a))
  handlers["ld.param." + t] = load_parameter<T>;
  handlers["ld.global." + t] = load<T, false>, handlers["ld.shared." + t] = load<T, true>;
  handlers["st.global." + t] = store<T, false>, handlers["st.shared." + t] = store<T, true>;
  handlers["pack." + t] = pack<T>, handlers["unpack." + t] = unpack<T>;
  if constexpr (width > 8) {
    define_common<T>(t);
    DEFINE("mul.lo.", T(a * b)) DEFINE("mad.lo.", T(a * b + c)) DEFINE("mul.wide.", Wide(a) * b)
    DEFINE("mul.hi.", T(static_cast<unsigned __int128>(a) * b >> width))
    DEFINE3("mad.wide." + t, T, T, Wide, Wide(a) * b + c)
    DEFINE("div.", T(b == 0 ? -1 : Wide(b) == Wide(-1) && std::is_signed_v<T> ? -a : a / b))
    DEFINE("rem.", T(b == 0 ? -1 : Wide(b) == Wide(-1) && std::is_signed_v<T> ? 0 : a % b))
    DEFINE("min.", a < b ? a : b) DEFINE("max.", a > b ? a : b) DEFINE("abs.", T(a < 0 ? -a : a))
    DEFINE("and.", T(a & b)) DEFINE("or.", T(a | b)) DEFINE("xor.", T(a ^ b)) DEFINE("not.", T(~a))
    DEFINE("popc.", std::popcount(std::make_unsigned_t<T>(a)))
    DEFINE3("shl." + t, T, u32, T, T(b < width ? a << b : 0))
    DEFINE3("shr." + t, T, u32, T, T(b < width ? a >> b : a < 0 ? -1 : 0))
    DEFINE3("bfe." + t, T, u8, u8, T(c ? Wide(u64(Wide(a) >> b) << (64 - c)) >> (64 - c) : 0))
  }
  if constexpr (width == 32) {
    handlers["redux.add." + t] = reduce<T, std::plus<T>>;
    handlers["redux.or." + t] = reduce<T, std::bit_or<T>>;
    handlers["redux.min." + t] = reduce<T, decltype([](T a, T b) { return a < b ? a : b; })>;
    handlers["redux.max." + t] = reduce<T, decltype([](T a, T b) { return a > b ? a : b; })>;
  }
}

template <class T>
void define_float(const std::string& t) {
  define_common<T>(t);
  DEFINE("mul.", a * b) DEFINE("div.", a / b) DEFINE("rcp.", 1 / a) DEFINE("sqrt.", std::sqrt(a))
  DEFINE("fma.", std::fma(a, b, c)) DEFINE("abs.", std::abs(a))
  DEFINE("fms.", std::fma(a, b, -c)) DEFINE("fnma.", std::fma(-a, b, c))  // only from fusing
  DEFINE("min.", a == b ? as<T>(bits(a) | bits(b)) : a < b || b != b ? a : b)
  DEFINE("max.", a == b ? as<T>(bits(a) & bits(b)) : a > b || b != b ? a : b)
  DEFINE("setp.equ.", !(a < b || a > b)) DEFINE("setp.neu.", a != b) DEFINE("setp.ltu.", !(a >= b))
  DEFINE("setp.leu.", !(a > b)) DEFINE("setp.gtu.", !(a <= b)) DEFINE("setp.geu.", !(a < b))
  DEFINE("setp.num.", a == a && b == b) DEFINE("setp.nan.", a != a || b != b)
  DEFINE("cvt.f16.", f16(a)) DEFINE("cvt.f32.", f32(a)) DEFINE("cvt.f64.", f64(a))
  DEFINE3("cvt." + t + ".f16", f16, T, T, T(a))
  DEFINE3("cvt." + t + ".bf16", u16, T, T, T(as<f32>(u32(a) << 16)))
}

inline void define_all() {
#define X(T) define_integer<T>(#T);
  INTEGERS(X)
  define_float<f32>("f32"), define_float<f64>("f64");
  {
    using T = f32;
    const std::string t = "f32";
    DEFINE("div.full.", divide_full(a, b)) DEFINE("div.approx.", a * flush(rough(1 / b)))
    DEFINE("ex2.approx.", rough(std::exp2(a))) DEFINE("ex2.approx.ftz.", flush(rough(std::exp2(a))))
    DEFINE("sqrt.approx.ftz.", rough(std::sqrt(flush(a))))
    DEFINE("cvt.f16x2.", bits(f16(a)) << 16 | bits(f16(b)))
  }
  {
    using T = u64;
    const std::string t;
    DEFINE("mov", a) DEFINE("selp", c & 1 ? a : b) DEFINE("prmt.u32", permute(a, b, c))
    DEFINE("brev.u32", reverse_bits(a)) DEFINE("bfind.shiftamt.u32", u32(a) ? std::countl_zero(u32(a)) : -1)
    DEFINE("and.pred", a & b) DEFINE("or.pred", a | b) DEFINE("xor.pred", a ^ b) DEFINE("not.pred", ~a)
  }
  handlers["shfl.up.u32"] = shuffle<'u'>, handlers["shfl.down.u32"] = shuffle<'d'>;
  handlers["shfl.bfly.u32"] = shuffle<'b'>, handlers["shfl.idx.u32"] = shuffle<'i'>;
  handlers["vote.ballot.u32"] = ballot;
  handlers["ldmatrix.m8n8.shared.u16"] = load_matrices<false>;
  handlers["ldmatrix.m8n8.trans.shared.u16"] = load_matrices<true>;
  handlers["stmatrix.m8n8.shared.u16"] = store_matrices<false>;
  handlers["stmatrix.m8n8.trans.shared.u16"] = store_matrices<true>;
  handlers["mma.m16n8k16.row.col.f32.f16.f16.f32"] = multiply_matrices;
  handlers["wgmma.rows"] = find_operand_rows, handlers["wgmma.wait_group"] = wait_for_products;
  handlers["wgmma.commit_group"] = [](Warp& w, const Instruction&, u32) { w.operand_rows.emplace_back(); };
  handlers["wgmma.fence"] = handlers["fence.proxy.async.shared"] = [](Warp&, const Instruction&, u32) {};
  handlers["atom.global.add.u32"] = atomic_add;
  handlers["cp.async.shared.global"] = start_copy, handlers["cp.async.wait_group"] = wait_for_copies;
  handlers["cp.async.commit_group"] = [](Warp& w, const Instruction&, u32) { w.copies.emplace_back(); };
  handlers["bar"] = [](Warp& w, const Instruction&, u32 mask) { require_whole(mask), w.waiting = true; };
  handlers["bar.warp"] = [](Warp&, const Instruction&, u32 mask) { require_whole(mask), timeline.tick(); };
  handlers["ret"] = [](Warp& w, const Instruction&, u32 mask) { w.active &= ~mask; };
  handlers["bra"] = [](Warp& w, const Instruction& o, u32 mask) {
    if (mask == w.active) w.pc = o.offset;
    else w.parked[o.offset] |= mask, w.active &= ~mask;
  };
}

// clang-format on
