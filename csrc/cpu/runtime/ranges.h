// How the pieces of one parallel step are dealt out to threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <vector>

#include "runtime/buffer.h"
#include "runtime/interruption.h"
#include "runtime/stopwatch.h"

namespace maviseg {

// [0, count) in ranges of `grain`, and in contiguous shares. A thread begins on a share of its own,
// whose data then tends to stay in its cache from step to step, and takes from the others' when
// that is done. With one share, the ranges go out in order.
class Shares {
 public:
  Shares(Index count, Index grain, Index shares)
      : count_(count),
        grain_(grain),
        length_(round_up(divide_up(count, shares), grain)),
        cursors_(shares) {}

  Index ranges() const { return divide_up(count_, grain_); }

  bool all_taken() const {
    for (Index share = 0; share < Index(cursors_.size()); ++share) {
      if (cursors_[share].taken < std::min(length_, count_ - share * length_)) return false;
    }
    return true;
  }

  // Takes the next range for thread number `member`, unless none is left.
  bool take(Index member, Index& first, Index& last) {
    const Index shares = cursors_.size();
    for (Index turn = member; turn < member + shares; ++turn) {
      const Index start = turn % shares * length_, end = std::min(start + length_, count_);
      std::atomic<Index>& taken = cursors_[turn % shares].taken;
      if (start + taken.load(std::memory_order_relaxed) >= end) continue;
      first = start + taken.fetch_add(grain_, std::memory_order_relaxed);
      last = std::min(first + grain_, end);
      if (first < end) return true;
    }
    return false;
  }

 private:
  struct alignas(64) Cursor {
    std::atomic<Index> taken{0};
  };
  const Index count_, grain_, length_;
  std::vector<Cursor> cursors_;
};

// One thread's way to its ranges. It takes no new one after `until`.
struct Ranges {
  Shares& shares;
  Index member;
  Interruption* interruption;
  Clock::time_point until = Clock::time_point::max();

  template <class Body>
  void drain(Body body) {
    const bool timed = until < Clock::time_point::max();
    for (Index first, last; !(timed && Clock::now() > until) && shares.take(member, first, last);) {
      if (interruption) interruption->check();
      body(first, last);
    }
  }
};

}  // namespace maviseg
