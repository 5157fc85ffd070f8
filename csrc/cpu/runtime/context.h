// What every stage runs with: an instruction set and a number of threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <functional>
#include <string>
#include <vector>

#include "runtime/buffer.h"
#include "runtime/interruption.h"
#include "simd/kernels.h"

namespace maviseg {

// The tables that this processor can run, best first.
std::vector<const Kernels*> supported_kernels();
// Throws std::invalid_argument unless `name` is among them.
const Kernels& kernels_named(const std::string& name);

bool shares_openmp_runtime();
// Runs `work` on up to `threads` threads, the caller's included, and rethrows the first exception.
// Throws std::bad_alloc if they can't be started. Without `openmp` they are always plain threads.
void run_team(Index threads, bool openmp, const std::function<void()>& work);

// Hands out consecutive ranges of [0, count) to whichever thread asks next.
class Ranges {
 public:
  Ranges(Index count, Index grain, Interruption* interruption)
      : count_(count), grain_(grain), interruption_(interruption) {}

  template <class Body>
  void drain(Body body) {
    for (Index first; (first = next_.fetch_add(grain_, std::memory_order_relaxed)) < count_;) {
      if (interruption_) interruption_->check();
      body(first, std::min(first + grain_, count_));
    }
  }

 private:
  const Index count_, grain_;
  Interruption* const interruption_;
  std::atomic<Index> next_{0};
};

// The same with affinity and work stealing, for data that should stay in one core's cache. Each
// thread begins on a contiguous share of its own, and takes from the others' when that is done.
class AffineRanges {
 public:
  AffineRanges(Index count, Index grain, Index threads, Interruption* interruption)
      : count_(count),
        grain_(grain),
        length_(round_up(divide_up(count, threads), grain)),
        interruption_(interruption),
        cursors_(threads) {}

  template <class Body>
  void drain(Body body) {
    const Index shares = cursors_.size(), own = arrivals_++;
    for (Index turn = own; turn < own + shares; ++turn) {
      const Index start = turn % shares * length_, end = std::min(start + length_, count_);
      std::atomic<Index>& taken = cursors_[turn % shares].taken;
      const auto next = [&] { return start + taken.fetch_add(grain_, std::memory_order_relaxed); };
      for (Index first;
           start + taken.load(std::memory_order_relaxed) < end && (first = next()) < end;) {
        if (interruption_) interruption_->check();
        body(first, std::min(first + grain_, end));
      }
    }
  }

 private:
  struct alignas(64) Cursor {
    std::atomic<Index> taken{0};
  };
  const Index count_, grain_, length_;
  Interruption* const interruption_;
  std::vector<Cursor> cursors_;
  std::atomic<Index> arrivals_{0};
};

struct Context {
  const Kernels& kernels;
  Index threads;
  bool openmp = true;
  Interruption* interruption = nullptr;

  Context alone() const { return {kernels, 1, openmp, interruption}; }

  // Calls worker(ranges) once per thread, for work that needs scratch memory of its own.
  template <class Worker>
  void share(Index count, Index grain, Worker worker) const {
    Ranges ranges(count, grain, interruption);
    run_team(std::min(threads, divide_up(count, grain)), openmp, [&] { worker(ranges); });
  }

  template <class Worker>
  void share_affine(Index count, Index grain, Worker worker) const {
    const Index team = std::clamp<Index>(divide_up(count, grain), 1, threads);
    AffineRanges ranges(count, grain, team, interruption);
    run_team(team, openmp, [&] { worker(ranges); });
  }

  template <class Body>
  void for_affine_ranges(Index count, Index grain, Body body) const {
    share_affine(count, grain, [&](AffineRanges& ranges) { ranges.drain(body); });
  }

  // Calls body(first, last) for each range.
  template <class Body>
  void for_ranges(Index count, Index grain, Body body) const {
    share(count, grain, [&](Ranges& ranges) { ranges.drain(body); });
  }

  template <class Body>
  void for_each(Index count, Index grain, Body body) const {
    for_ranges(count, grain, [&](Index first, Index last) {
      for (Index i = first; i < last; ++i) body(i);
    });
  }

  // Calls body(context, image) for a batch. Small images take a thread each, which then waits for
  // nobody and keeps its data in its own cache. Large ones would multiply the memory.
  template <class Body>
  void for_images(Index batch, Index tokens, Body body) const {
    constexpr Index kMostTokensAlone = 2048;
    const Index unshared = tokens <= kMostTokensAlone ? batch - batch % threads : 0;
    for_each(unshared, 1, [&](Index image) { body(alone(), image); });
    for (Index image = unshared; image < batch; ++image) body(*this, image);
  }

  Index panel() const { return 2 * kernels.lanes; }
};

}  // namespace maviseg
