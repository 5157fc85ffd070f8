#include <pybind11/pybind11.h>

#include "../cuda/build_graph.h"
#include "address.h"

using namespace maviseg;

PYBIND11_MODULE(_cuda, module) {
  const pybind11::call_guard<pybind11::gil_scoped_release> without_gil;
  module.def("workspace_bytes", gpu::workspace_bytes, without_gil);
  module.def(
      "build_graph",
      [](Address indices, Address weights, Address row_offsets, Address columns, Address values,
         Address workspace, size_t workspace_size, int tokens, int neighbors, int device,
         Address stream) {
        gpu::build_graph({at<int64_t>(indices), at<double>(weights), at<int32_t>(row_offsets),
                          at<int32_t>(columns), at<float>(values), at<void>(workspace),
                          workspace_size, tokens, neighbors},
                         device, at<void>(stream));
      },
      without_gil);
}
