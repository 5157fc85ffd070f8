// Decides how many threads to use on a machine that is doing other things.
//
// A parallel step ends when its last thread does, so one that has lost its core holds up the others
// for a whole time slice, and a call has dozens of steps. When such waits outweigh what the threads
// have gained, the team is halved for a while: it *rests*. No result depends on its size.
#pragma once

#include <algorithm>

#include "simd/kernels.h"

namespace maviseg {

// All times are in seconds.
class Pace {
 public:
  Index team(Index threads, double now) const {
    return rest_left_ > 0 && now < rest_expires_ ? std::min(threads, resting_team_) : threads;
  }

  // A step's threads all had work for `working`, and then some were `waiting` for the others.
  void record(Index team, double working, double waiting, double now) {
    rest_left_ -= working + waiting;
    if (team == 1) return;
    // Half the team would have taken up to `working` longer. Counting on less settles close cases.
    credit_ = std::min(credit_ + working / 2 - waiting, kMostCredit);
    calm_ += working;
    if (credit_ >= 0) return;
    rest_ = calm_ > kCalm ? kShortestRest : std::min(kGrowth * rest_, kLongestRest);
    rest_left_ = rest_, rest_expires_ = now + kExpiry * rest_, resting_team_ = team / 2;
    credit_ = kFreshCredit, calm_ = 0;
  }

 private:
  // The most is about one time slice. The fresh covers waking a sleeping thread.
  static constexpr double kMostCredit = 4e-3, kFreshCredit = 1e-3;
  // A rest counts our own work, so that the calls which try the whole team again stay a small share
  // at any frame rate. It is short unless the last was less than kCalm of work ago.
  static constexpr double kShortestRest = 0.008, kGrowth = 8, kLongestRest = 0.5, kCalm = 0.1;
  // It also ends after this many times its length on the clock, when its reason is stale.
  static constexpr double kExpiry = 6;

  double credit_ = kMostCredit, calm_ = 2 * kCalm;
  double rest_ = 0, rest_left_ = 0, rest_expires_ = 0;
  Index resting_team_ = 1;
};

// Each thread that calls the kernels has a team, and so a pace, of its own.
Pace& own_pace();

}  // namespace maviseg
