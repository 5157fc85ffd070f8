#include <stdexcept>

#include "runtime/context.h"

namespace maviseg {

std::vector<const Kernels*> supported_kernels() {
  std::vector<const Kernels*> supported;
#if defined(__x86_64__)
  // These builtins also check that the operating system saves the wide registers.
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool avx512 = avx2 && __builtin_cpu_supports("avx512f") &&
                      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl");
  if (avx512 && __builtin_cpu_supports("avx512vnni")) {
    if (const Kernels* amx = amx_kernels()) supported.push_back(amx);
    supported.push_back(&kAvx512Kernels);
  }
  if (avx512) supported.push_back(&kAvx512BwKernels);
  if (avx2) supported.push_back(&kAvx2Kernels);
#endif
  supported.push_back(&kPortableKernels);
  return supported;
}

namespace {

bool is_granted([[maybe_unused]] const Kernels* kernels) {
#if defined(__x86_64__)
  if (kernels->multiply_bytes) return amx_is_granted();
#endif
  return true;
}

}  // namespace

const Kernels& kernels_named(const std::string& name) {
  for (const Kernels* kernels : supported_kernels()) {
    if ((name.empty() || name == kernels->name) && is_granted(kernels)) return *kernels;
  }
  throw std::invalid_argument("this process cannot run the instruction set " + name);
}

}  // namespace maviseg
