// The few calls of the CUDA runtime that the extension's host code makes. Linked in its place, they
// hand each launch to Python, and fail as CUDA would if work arrives on the wrong device or stream.
#include <cuda_runtime.h>

#include <map>
#include <utility>

struct Runtime {  // mirrored in extension.py
  // With no hooks, launches cost only their own host code.
  void (*on_launch)(const char* kernel, unsigned blocks, unsigned threads, void** arguments);
  long device, stream;  // on which work must arrive
  long failing_call;    // counted from 1; 0 for none
  long calls, current_device, last_error;
};

extern "C" {
__attribute__((visibility("default"))) Runtime runtime;
}

namespace {

std::map<const void*, const char*>& kernel_names() {
  static std::map<const void*, const char*> names;  // filled while the library is being loaded
  return names;
}

// As in CUDA, an error that nobody has read makes the next call fail too.
cudaError_t status(bool right_place) {
  if (++runtime.calls == runtime.failing_call || !right_place) {
    runtime.last_error = cudaErrorInvalidValue;
  }
  return static_cast<cudaError_t>(runtime.last_error);
}

cudaError_t submit(cudaStream_t stream) {
  return status(runtime.current_device == runtime.device &&
                reinterpret_cast<long>(stream) == runtime.stream);
}

}  // namespace

extern "C" {

void __cudaRegisterFunction(void**, const char* function, char*, const char* name) {
  kernel_names()[function] = name;
}

// Stands for the rest of what nvcc's generated code calls. extension.py lists those.
void* do_nothing() { return nullptr; }

const char* cudaGetErrorString(cudaError_t) { return "invalid value"; }

cudaError_t cudaGetLastError() {
  return static_cast<cudaError_t>(std::exchange(runtime.last_error, 0));
}

cudaError_t cudaGetDevice(int* device) { return *device = runtime.current_device, cudaSuccess; }

cudaError_t cudaSetDevice(int device) { return runtime.current_device = device, cudaSuccess; }

cudaError_t cudaFuncGetAttributes(cudaFuncAttributes*, const void*) {
  return status(runtime.current_device == runtime.device);
}

cudaError_t cudaLaunchKernelExC(const cudaLaunchConfig_t* config, const void* kernel,
                                void** arguments) {
  const cudaError_t error = submit(config->stream);
  if (!error && runtime.on_launch) {
    runtime.on_launch(kernel_names()[kernel], config->gridDim.x, config->blockDim.x, arguments);
  }
  return error;
}
}
