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

namespace maviseg {
namespace {

// GNU's entry point, which LLVM's and Intel's runtimes export too.
using OpenMpParallel = void (*)(void (*)(void*), void*, unsigned threads, unsigned flags);

OpenMpParallel openmp_parallel() {
  static const auto entry = reinterpret_cast<OpenMpParallel>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
  return entry;
}

struct Team {
  const std::function<void()>& work;
  std::mutex mutex{};
  std::exception_ptr failure{};

  static void member(void* self) {
    Team& team = *static_cast<Team*>(self);
    try {
      team.work();
    } catch (...) {
      const std::lock_guard<std::mutex> lock(team.mutex);
      if (!team.failure) team.failure = std::current_exception();
    }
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
      throw std::bad_alloc();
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

}  // namespace

bool shares_openmp_runtime() { return openmp_parallel() != nullptr; }

void run_team(Index threads, bool openmp, const std::function<void()>& work) {
  if (threads <= 1) return work();
  Team team{work};
  if (openmp && shares_openmp_runtime()) {
    require_room_for(threads);
    openmp_parallel()(Team::member, &team, static_cast<unsigned>(threads), 0);
  } else {
    Helpers helpers;
    helpers.start(threads - 1, Team::member, &team);
    Team::member(&team);
  }
  if (team.failure) std::rethrow_exception(team.failure);
}

}  // namespace maviseg
