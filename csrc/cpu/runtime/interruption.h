// Lets the caller stop a long call, as Ctrl-C should.
#pragma once

#include <atomic>
#include <thread>

#include "runtime/stopwatch.h"

namespace maviseg {

class Interruption {
 public:
  struct Stop {};

  // `requested` is asked ten times a second, and only on the thread that constructs this.
  explicit Interruption(bool (*requested)()) : requested_(requested) {}

  // Every thread calls this between pieces of work. Throws Stop once a stop has been requested.
  void check() {
    if (!stopped_ && std::this_thread::get_id() == caller_ && Clock::now() > due_) {
      stopped_ = requested_();
      due_ = Clock::now() + kInterval;
    }
    if (stopped_) throw Stop{};
  }

 private:
  static constexpr std::chrono::milliseconds kInterval{100};

  bool (*const requested_)();
  const std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point due_ = Clock::now() + kInterval;
  std::atomic<bool> stopped_{false};
};

}  // namespace maviseg
