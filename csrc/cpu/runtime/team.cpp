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

}  // namespace

bool shares_openmp_runtime() { return openmp_parallel() != nullptr; }

void run_team(Index threads, const std::function<void()>& work) {
  if (threads <= 1) return work();
  Team team{work};
  if (shares_openmp_runtime()) {
    openmp_parallel()(Team::member, &team, static_cast<unsigned>(threads), 0);
  } else {
    std::vector<std::thread> members;
    members.reserve(threads);
    try {
      for (Index i = 1; i < threads; ++i) members.emplace_back(Team::member, &team);
    } catch (const std::system_error&) {
      // Work is handed out on demand, so the threads that did start finish all of it.
    }
    Team::member(&team);
    for (std::thread& member : members) member.join();
  }
  if (team.failure) std::rethrow_exception(team.failure);
}

}  // namespace maviseg
