#pragma once

#include <chrono>
#include <utility>

namespace maviseg {

using Clock = std::chrono::steady_clock;

inline double seconds(Clock::duration duration) {
  return std::chrono::duration<double>(duration).count();
}

class Stopwatch {
 public:
  // Seconds since the last lap, or since construction.
  double lap() {
    const Clock::time_point previous = std::exchange(last_, Clock::now());
    return seconds(last_ - previous);
  }

 private:
  Clock::time_point last_ = Clock::now();
};

}  // namespace maviseg
