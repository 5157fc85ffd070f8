// A warp's state, and the form of an instruction. Each register holds 64 bits for each of 32 lanes.
// In every handler `w` is the warp, `o` the instruction, and `mask` the lanes that execute it.
#pragma once

#include <cstring>
#include <deque>
#include <map>
#include <random>
#include <vector>

#include "numbers.h"

// Both name the lane `l`.
#define FOR_ALL_LANES for (u32 l = 0; l < 32; ++l)
#define FOR_ACTIVE_LANES \
  for (u32 rest = mask, l; rest && (l = std::countr_zero(rest), 1); rest &= rest - 1)

constexpr u32 kWholeWarp = ~0u;

struct Warp;
struct Instruction;
using Handler = void (*)(Warp&, const Instruction&, u32 mask);

struct Instruction {  // mirrored in machine.py
  Handler run;
  s64 offset;        // of an address, or a branch's target
  s32 guard;         // the predicate's register, or -1
  s32 negated;       // whether the guard is
  s32 count;         // of a vector's elements
  s32 operands[15];  // register numbers, in PTX's order; constants have registers too
};

// What one instruction has cost. Sectors have 32 bytes, and cache lines 128.
struct Tally {  // mirrored in machine.py
  u64 executions, sectors, lines;
};

struct alignas(64) Register {
  u64 lane[32];
};

struct Copy {  // a cp.async in flight
  u32 address, lane, size;
  u8 bytes[16];
};

struct Warp {
  std::vector<Register> registers;
  std::map<int, u32> parked;  // lanes that diverged, by where they go on
  std::deque<std::vector<Copy>> copies;
  std::deque<std::vector<u32>> operand_rows;  // that a wgmma in progress may still read
  int pc;
  u32 active;
  bool waiting;  // at a barrier
  u64* operator[](int number) { return registers[number].lane; }
};

inline Tally* tallies;
inline std::mt19937 generator;
inline bool shuffling;

inline void commit(u64* to, const u64* from, u32 mask) {
  if (mask == kWholeWarp)
    std::memcpy(to, from, sizeof(Register));
  else
    FOR_ACTIVE_LANES to[l] = from[l];
}
