// A libcuda.so.1 whose calls all succeed and do nothing, for timing the host's side of a launch.
#include <stdint.h>

#define SUCCEED(name) \
  int name() { return 0; }

SUCCEED(cuCtxGetDevice)
SUCCEED(cuCtxGetLimit)
SUCCEED(cuCtxSetCurrent)
SUCCEED(cuCtxSetLimit)
SUCCEED(cuDeviceGet)
SUCCEED(cuDevicePrimaryCtxRetain)
SUCCEED(cuDriverGetVersion)
SUCCEED(cuFuncSetAttribute)
SUCCEED(cuFuncSetCacheConfig)
SUCCEED(cuGetErrorString)
SUCCEED(cuLaunchKernelEx)
SUCCEED(cuModuleUnload)
SUCCEED(cuPointerGetAttributes)
SUCCEED(cuStreamIsCapturing)

int cuCtxGetCurrent(intptr_t* context) { return *context = 1, 0; }
int cuModuleLoadData(intptr_t* module) { return *module = 1, 0; }
int cuModuleGetFunction(intptr_t* function) { return *function = 1, 0; }
int cuPointerGetAttribute(uint64_t* out, int name, uint64_t pointer) { return *out = pointer, 0; }
// Enough of every resource: bytes of shared memory, and threads in a block.
int cuDeviceGetAttribute(int* value) { return *value = 166912, 0; }
int cuFuncGetAttribute(int* value) { return *value = 1024, 0; }
