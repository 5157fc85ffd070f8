// What every stage runs with: an instruction set and a number of threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <functional>
#include <string>
#include <vector>

#include "runtime/ranges.h"
#include "simd/kernels.h"

namespace maviseg {

// The tables that this processor can run, best first.
std::vector<const Kernels*> supported_kernels();
// One of them, ready to run; with no name, the best. Throws std::invalid_argument if it can't be.
const Kernels& kernels_named(const std::string& name);

bool shares_openmp_runtime();
// How many of `threads` the calling thread's steps would start on now. See pace.h.
Index paced_threads(Index threads);
// Sets the size of the teams that the calling thread starts, torch's included. No other is
// affected.
void set_openmp_threads(Index threads);

struct Context {
  const Kernels& kernels;
  Index threads;
  bool openmp = true;  // without, the team is always made of plain threads
  bool paced = true;   // without, it never rests
  Interruption* interruption = nullptr;

  Context alone() const { return {kernels, 1, openmp, paced, interruption}; }

  // One parallel step, in which the caller takes part. Rethrows the workers' first exception, and
  // throws OutOfMemory if threads can't be started.
  void run(Shares&& shares, const std::function<void(Ranges&)>& worker) const;

  // Calls worker(ranges) in each thread, for work that needs scratch memory of its own. It may be
  // called again in the same thread, so it must keep its results by range and not by thread.
  template <class Worker>
  void share(Index count, Index grain, Worker worker) const {
    run(Shares(count, grain, threads), std::ref(worker));
  }

  template <class Worker>
  void share_in_order(Index count, Worker worker) const {
    run(Shares(count, 1, 1), std::ref(worker));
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
