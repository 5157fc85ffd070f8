#include <pybind11/pybind11.h>

#include "../cuda/build_graph.h"
#include "require.h"

using namespace pybind11::literals;
using namespace maviseg;

PYBIND11_MODULE(_cuda, module) {
  const pybind11::call_guard<pybind11::gil_scoped_release> without_gil;
  module.def(
      "workspace_bytes",
      [](int64_t batch, int tokens, int neighbors) {
        require_lists(batch, tokens, neighbors);
        return gpu::workspace_bytes(batch, tokens, neighbors);
      },
      "batch"_a, "tokens"_a, "neighbors"_a);
  module.def("probe", gpu::probe, "device"_a, without_gil);
  module.def(
      "build_graph",
      [](Address distances, Address indices, Address row_offsets, Address columns, Address values,
         Address workspace, int64_t batch, int tokens, int neighbors, int bandwidth_rank,
         int device, Address stream) {
        require_lists(batch, tokens, neighbors);
        require_within("bandwidth_rank", bandwidth_rank, 1, neighbors);
        for (const Address each : {distances, indices, row_offsets, columns, values, workspace}) {
          require_array("an array", each);
        }
        gpu::build_graph({at<float>(distances), at<int64_t>(indices), at<int32_t>(row_offsets),
                          at<int32_t>(columns), at<float>(values), at<void>(workspace), batch,
                          tokens, neighbors, bandwidth_rank},
                         device, at<void>(stream));
      },
      "distances"_a, "indices"_a, "row_offsets"_a, "columns"_a, "values"_a, "workspace"_a,
      "batch"_a, "tokens"_a, "neighbors"_a, "bandwidth_rank"_a, "device"_a, "stream"_a,
      without_gil);
}
