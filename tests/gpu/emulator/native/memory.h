// Checked memory. Every granule remembers its last write and its oldest unordered read.
#pragma once

#include <algorithm>
#include <cstring>

#include "findings.h"

// A stamp is a time above a lane. Warps run one at a time, so the time tells who else it was.
constexpr u32 kLaneBits = 6, kManyLanes = 32, kAtomic = 33, kInFlight = ~0u;
struct Cell {
  u32 write, read;
  bool operator==(const Cell&) const = default;
};

// Kernels see each array at an address of its own, far from the others, so no stray access can land
// in a neighbour. The bits above kSlotShift number the array.
constexpr int kSlotShift = 44;
struct Region {  // mirrored in memory.py
  u8* bytes;
  Cell* cells;
  u64 address, size;
  s32 shift;   // log2 of the granule
  s32 poison;  // the byte it was filled with, or -1 if it began with real contents
};

// When the present launch, block, barrier interval, warp's turn and warp's interval began.
struct Timeline {
  u32 launch, block, barrier, turn, now;
  u32 tick() { return now += 1 << kLaneBits; }

  // Who made this stamp, if nothing orders that before what this lane does now.
  const char* unordered(u32 stamp, u32 lane) const {
    if (stamp < launch) return nullptr;
    if (stamp < block) return "blocks";
    if (stamp < barrier) return nullptr;
    if (stamp < turn) return "warps";
    return stamp >= now && stamp != (now | lane) ? "lanes" : nullptr;
  }
};

inline Timeline timeline;

// The host may have written an array that no kernel has, so only its filling marks it unwritten.
[[gnu::noinline]] inline bool still_poisoned(const u8* at, u32 size, u32 granule, u8 poison) {
  for (const u8* end = at + size; at < end; at += granule) {
    if (std::count(at, at + granule, poison) == granule) return true;
  }
  return false;
}

enum Access { kRead, kWrite, kUpdate, kStartCopy, kEndCopy };

// Judges one access to granules that share a history, and returns their new history.
template <Access access>
[[gnu::always_inline]] inline Cell visit(Cell cell, const Region& region, const u8* at,
                                         const void* value, u32 size, u32 granule, u32 lane,
                                         u64 address) {
  const bool shared = !region.address;
  if (access == kEndCopy) return {timeline.now | lane, 0};
  if (cell.write == kInFlight) return report("cp.async not waited for", "", address), cell;
  if (shared && cell.write < timeline.block) cell.write = 0;
  if (shared && cell.read < timeline.block) cell.read = 0;

  if ((access == kRead || access == kUpdate) && !cell.write && region.poison >= 0 &&
      (shared || still_poisoned(at, size, granule, region.poison))) {
    report("read of unwritten memory", shared ? "shared" : "global", address);
  }
  const char* writer = timeline.unordered(cell.write, lane);
  const char* reader = timeline.unordered(cell.read, lane);
  if (access == kRead) {
    if (writer) report("race: read after write", writer, address);
    if (!reader)
      cell.read = timeline.now | lane;
    else if (cell.read >= timeline.now)
      cell.read = timeline.now | kManyLanes;
    return cell;
  }
  if (reader) report("race: write after read", reader, address);
  if (writer && !(access == kUpdate && cell.write % (1 << kLaneBits) == kAtomic)) {
    const bool same = access == kWrite && !std::memcmp(at, value, size);
    if (!same) report("race: write after write", writer, address);
    if (same) return cell;  // harmless, and the earlier write is the likelier to conflict
  }
  cell.write =
      access == kStartCopy ? kInFlight : timeline.now | (access == kUpdate ? kAtomic : lane);
  return cell;
}

// Where the access goes, or null if it may not happen.
template <Access access>
inline u8* touch(const Region& region, u64 address, u32 size, u32 lane,
                 const void* value = nullptr) {
  const u64 offset = address - region.address;
  const char* space = region.address ? "global" : "shared";
  if (offset >= region.size || offset + size > region.size) {
    return report("out of bounds", space, address), nullptr;
  }
  if (address & (size - 1)) return report("misaligned", space, address), nullptr;
  u8* at = region.bytes + offset;
  Cell* cells = region.cells + (offset >> region.shift);
  const u32 granule = std::min(1u << region.shift, size),
            count = std::max(size >> region.shift, 1u);
  // Granules with one history, the usual case, are judged together.
  u64* words = reinterpret_cast<u64*>(cells);
  u64 differences = 0;
  for (u32 i = 1; i < count; ++i) differences |= words[i] ^ words[0];
  if (!differences) {
    const Cell after = visit<access>(cells[0], region, at, value, size, granule, lane, address);
    if (after != cells[0]) std::fill_n(cells, count, after);
    return at;
  }
  for (u32 i = 0; i < count; ++i) {
    const void* part = value ? static_cast<const u8*>(value) + i * granule : nullptr;
    cells[i] =
        visit<access>(cells[i], region, at + i * granule, part, granule, granule, lane, address);
  }
  return at;
}
