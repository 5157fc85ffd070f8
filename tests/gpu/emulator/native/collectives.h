// Instructions that exchange values across a warp.
#pragma once

#include "findings.h"
#include "warp.h"

inline void require_whole(u32 mask) {
  if (mask != kWholeWarp) report("warp-wide instruction with lanes missing");
}

// The mode is the first letter of up, down, bfly or idx.
template <char mode>
void shuffle(Warp& w, const Instruction& o, u32 mask) {
  require_whole(mask);
  const u64 *a = w[o.operands[1]], *b = w[o.operands[2]], *c = w[o.operands[3]];
  Register out;
  FOR_ALL_LANES {
    const int lane = l, by = b[l] & 31, segment = c[l] >> 8 & 31;
    const int limit = (lane & segment) | (c[l] & 31 & ~segment);
    const int from = mode == 'u'   ? lane - by
                     : mode == 'd' ? lane + by
                     : mode == 'b' ? lane ^ by
                                   : (lane & segment) | (by & ~segment);
    const bool in_range = mode == 'u' ? from >= limit : from <= limit;
    out.lane[l] = a[in_range ? from : lane], w[o.operands[5]][l] = in_range;
  }
  commit(w[o.operands[0]], out.lane, mask);
}

inline void ballot(Warp& w, const Instruction& o, u32 mask) {
  require_whole(mask);
  u32 votes = 0;
  FOR_ALL_LANES votes |= u32(w[o.operands[1]][l] & 1) << l;
  FOR_ALL_LANES w[o.operands[0]][l] = votes;
}

template <class T, class F>
void reduce(Warp& w, const Instruction& o, u32 mask) {
  Register out;
  u32 members = 0;
  T total{};
  FOR_ACTIVE_LANES {
    if (u32(w[o.operands[2]][l]) != members) {
      members = w[o.operands[2]][l];
      const int first = std::countr_zero(members);
      total = w[o.operands[1]][first];
      for (int i = first + 1; i < 32; ++i)
        if (members >> i & 1) total = F{}(total, T(w[o.operands[1]][i]));
    }
    if (members & ~mask || !(members >> l & 1)) report("redux with the wrong members");
    out.lane[l] = total;
  }
  commit(w[o.operands[0]], out.lane, mask);
}
