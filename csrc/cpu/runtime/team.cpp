// Threads come from the OpenMP runtime that torch has already loaded. Its workers spin after each
// torch operation and would fight a pool of our own for the cores, and linking a second runtime
// aborts on macOS. So none is linked: the entry point is looked up, and without one each stage
// starts plain threads.
#include <dlfcn.h>

#include <exception>
#include <mutex>
#include <system_error>
#include <thread>

#include "runtime/context.h"
#include "runtime/pace.h"

namespace maviseg {
namespace {

// GNU's entry point, which LLVM's and Intel's runtimes export too.
using OpenMpParallel = void (*)(void (*)(void*), void*, unsigned threads, unsigned flags);

OpenMpParallel openmp_parallel() {
  static const auto entry = reinterpret_cast<OpenMpParallel>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
  return entry;
}

// A step that has lasted this long can afford to wait a time slice, so a resting team joins in.
constexpr std::chrono::milliseconds kLongStep{15};

double on_the_clock(Clock::time_point time) { return seconds(time.time_since_epoch()); }

struct Team {
  const Ranges ranges;
  const std::function<void(Ranges&)>& worker;
  const std::thread::id caller = std::this_thread::get_id();
  std::atomic<Index> helpers{0};
  std::atomic<bool> anyone_idle{false};
  Clock::time_point first_idle{};
  std::mutex mutex{};
  std::exception_ptr failure{};

  static void member(void* self) {
    Team& team = *static_cast<Team*>(self);
    Ranges own = team.ranges;
    own.member = std::this_thread::get_id() == team.caller ? 0 : ++team.helpers;
    if (own.member >= own.shares.ranges()) return;
    try {
      team.worker(own);
    } catch (...) {
      const std::lock_guard<std::mutex> lock(team.mutex);
      if (!team.failure) team.failure = std::current_exception();
    }
    if (!team.anyone_idle.exchange(true)) team.first_idle = Clock::now();
  }
};

// Plain threads, which are joined however the scope is left.
class Helpers {
 public:
  void start(Index count, void (*run)(void*), void* argument) {
    try {
      threads_.reserve(count);
      for (Index i = 0; i < count; ++i) threads_.emplace_back(run, argument);
    } catch (const std::system_error&) {
      throw OutOfMemory(count, "threads");
    }
  }
  ~Helpers() {
    for (std::thread& thread : threads_) thread.join();
  }

 private:
  std::vector<std::thread> threads_;
};

// OpenMP ends the process if it can't start a thread, so a team of a new size is tried out first.
void require_room_for(Index threads) {
  thread_local Index largest = 1;
  if (threads <= largest) return;
  Helpers().start(threads - 1, [](void*) {}, nullptr);
  largest = threads;
}

// Even a step with few ranges starts the whole team: GNU's runtime ends the threads that a team
// leaves out, and has to start them again for the next.
void run_team(const Context& context, Index threads, Team&& team) {
  const bool openmp = threads > 1 && context.openmp && shares_openmp_runtime();
  if (openmp) require_room_for(threads);
  const Index ranges = team.ranges.shares.ranges(), busy = std::min(threads, ranges);
  const Clock::time_point start = Clock::now();
  if (openmp) {
    openmp_parallel()(Team::member, &team, static_cast<unsigned>(threads), 0);
  } else {
    Helpers helpers;
    helpers.start(busy - 1, Team::member, &team);
    Team::member(&team);
  }
  if (team.failure) std::rethrow_exception(team.failure);

  const Clock::time_point end = Clock::now();
  const double working = seconds(team.first_idle - start);
  // On a quiet machine too, the first to run out waits for the others to finish a range.
  const double waiting = std::max(seconds(end - team.first_idle) - working * busy / ranges, 0.0);
  if (context.paced) own_pace().record(threads, working, waiting, on_the_clock(end));
}

}  // namespace

bool shares_openmp_runtime() { return openmp_parallel() != nullptr; }

Pace& own_pace() {
  thread_local Pace pace;
  return pace;
}

Index paced_threads(Index threads) { return own_pace().team(threads, on_the_clock(Clock::now())); }

void set_openmp_threads(Index threads) {
  static const auto set =
      reinterpret_cast<void (*)(int)>(dlsym(RTLD_DEFAULT, "omp_set_num_threads"));
  if (set) set(static_cast<int>(threads));
}

void Context::run(Shares&& shares, const std::function<void(Ranges&)>& worker) const {
  Ranges ranges{shares, 0, interruption};
  if (threads == 1 || shares.ranges() <= 1) return worker(ranges);
  if (const Index fewer = paced ? paced_threads(threads) : threads; fewer < threads) {
    // The smaller team stops taking ranges after kLongStep, and the whole team does the rest. So
    // the worker may be called twice in a thread, though each range is still taken only once.
    run_team(*this, fewer, {{shares, 0, interruption, Clock::now() + kLongStep}, worker});
    if (shares.all_taken()) return;
  }
  run_team(*this, threads, {ranges, worker});
}

}  // namespace maviseg
