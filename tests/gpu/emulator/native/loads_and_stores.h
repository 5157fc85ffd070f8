// Instructions that reach memory, and the count of their traffic.
#pragma once

#include "memory.h"
#include "warp.h"

inline Region *regions, shared;
inline u64 region_count;
inline const u8* parameters;

inline const Region& global(u64 address) {
  static const Region nowhere{.address = 1};
  const u64 slot = (address >> kSlotShift) - 1;
  return slot < region_count ? regions[slot] : nowhere;
}

// Counts the distinct sectors and lines of one request, in two small hash tables.
inline void count_traffic(const u64* addresses, s64 offset, u32 mask) {
  static u64 sectors[1021][2], lines[1021][2], request;
  const auto fresh = [](auto& table, u64 key) {
    u64* seen = table[key % 1021];
    const bool result = seen[0] != key || seen[1] != request;
    return seen[0] = key, seen[1] = request, result;
  };
  ++request;
  Tally& tally = tallies[current_instruction];
  u64 previous = 0;
  FOR_ACTIVE_LANES if (const u64 sector = (addresses[l] + offset) / 32; sector != previous) {
    tally.sectors += fresh(sectors, sector), tally.lines += fresh(lines, sector / 4);
    previous = sector;
  }
}

template <Access access, bool is_shared>
inline u8* reach(u64 address, u32 size, u32 lane, const void* value = nullptr) {
  if (is_shared) return touch<access>(shared, u32(address), size, lane, value);
  return touch<access>(global(address), address, size, lane, value);
}

template <class T, bool is_shared>
void load(Warp& w, const Instruction& o, u32 mask) {
  const u64* addresses = w[o.operands[o.count]];
  if (!is_shared) count_traffic(addresses, o.offset, mask);
  const T* at = nullptr;
  u64 previous = ~0ull;
  int repeats = 0;
  FOR_ACTIVE_LANES {
    // Two lanes are as many as the record of an address tells apart.
    repeats = addresses[l] == previous ? repeats + 1 : 0, previous = addresses[l];
    if (repeats < 2) at = (T*)reach<kRead, is_shared>(previous + o.offset, o.count * sizeof(T), l);
    for (int i = 0; i < o.count; ++i) w[o.operands[i]][l] = at ? at[i] : 0;
  }
}

template <class T, bool is_shared>
void store(Warp& w, const Instruction& o, u32 mask) {
  if (!is_shared) count_traffic(w[o.operands[0]], o.offset, mask);
  const u32 first = shuffling ? generator() : 0;  // of lanes with one address, any may win
  for (u32 turn = 0; turn < 32; ++turn) {
    const u32 l = (turn ^ first) % 32;
    if (!(mask >> l & 1)) continue;
    T value[8];
    for (int i = 0; i < o.count; ++i) value[i] = w[o.operands[i + 1]][l];
    u8* at =
        reach<kWrite, is_shared>(w[o.operands[0]][l] + o.offset, o.count * sizeof(T), l, value);
    if (at) std::memcpy(at, value, o.count * sizeof(T));
  }
}

template <class T>
void load_parameter(Warp& w, const Instruction& o, u32 mask) {
  for (int i = 0; i < o.count; ++i)
    FOR_ACTIVE_LANES w[o.operands[i]][l] = ((T*)(parameters + o.offset))[i];
}

void atomic_add(Warp& w, const Instruction& o, u32 mask) {
  FOR_ACTIVE_LANES if (u32* at =
                           (u32*)reach<kUpdate, false>(w[o.operands[1]][l] + o.offset, 4, l)) {
    const u32 old = *at;
    *at += w[o.operands[2]][l], w[o.operands[0]][l] = old;
  }
}

// The data arrive at the last moment that the program allows.
void start_copy(Warp& w, const Instruction& o, u32 mask) {
  u32 reading = 0;
  FOR_ACTIVE_LANES {
    Copy copy{u32(w[o.operands[0]][l] + o.offset), l, u32(w[o.operands[2]][l]), {}};
    if (const u32 size = w[o.operands[3]][l]) {
      reading |= 1u << l;
      const u8* from = reach<kRead, false>(w[o.operands[1]][l], size, l);
      if (from) std::memcpy(copy.bytes, from, size);
    }
    if (reach<kStartCopy, true>(copy.address, copy.size, l)) w.copies.back().push_back(copy);
  }
  if (reading) count_traffic(w[o.operands[1]], 0, reading);
}

void wait_for_copies(Warp& w, const Instruction& o, u32) {
  for (; w.copies.size() > w[o.operands[0]][0] + 1; w.copies.pop_front()) {
    for (const Copy& copy : w.copies.front()) {
      std::memcpy(reach<kEndCopy, true>(copy.address, copy.size, copy.lane), copy.bytes, copy.size);
    }
  }
}
