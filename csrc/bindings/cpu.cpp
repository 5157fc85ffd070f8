#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "address.h"
#include "build_graph.h"
#include "diffuse.h"
#include "fuse_scores.h"
#include "knn/knn.h"
#include "runtime/stopwatch.h"

namespace py = pybind11;
using namespace maviseg;

namespace {

using Triple = std::array<Index, 3>;

KnnReport bind_knn(const Context& context, Address features, Dtype dtype, Triple shape,
                   Triple strides, bool check_finite, Address prototypes, Index prototype_count,
                   Address similarities, Index neighbors, Index basis_size, Address distances,
                   Address indices) {
  Stopwatch stopwatch;
  const Tokens tokens = read_tokens(context, {at<void>(features), dtype, shape[0], shape[1],
                                              shape[2], strides[0], strides[1], strides[2]});
  if (check_finite && !tokens.all_finite) {
    throw std::invalid_argument("features contains NaN or infinity");
  }
  const double reading = stopwatch.lap();
  if (prototype_count > 0) {
    match_prototypes(context, tokens, at<float>(prototypes), prototype_count, shape[2],
                     at<float>(similarities));
  }
  const double matching = stopwatch.lap();
  KnnReport report;
  if (neighbors > 0) {
    report =
        knn(context, tokens, neighbors, basis_size, at<float>(distances), at<int64_t>(indices));
  }
  report.seconds.insert(report.seconds.begin(), {{"read", reading}, {"prototypes", matching}});
  return report;
}

void bind_fuse_scores(const Context& context, Address scores, Triple shape, Address similarities,
                      Address has_prototype, double weight, Address out) {
  fuse_scores(context, at<double>(scores), shape[0], shape[1], shape[2], at<float>(similarities),
              at<bool>(has_prototype), weight, at<float>(out));
}

void bind_build_graph(const Context& context, Address distances, Address indices, Index tokens,
                      Index neighbors, Index bandwidth_rank, Address row_offsets, Address columns,
                      Address values) {
  build_graph(context, at<float>(distances), at<int64_t>(indices), tokens, neighbors,
              bandwidth_rank, at<int32_t>(row_offsets), at<int32_t>(columns), at<float>(values));
}

std::array<float, 2> spreads(const Context& context, Address field, Index tokens, Index concepts) {
  return spread_range(context, at<float>(field), tokens, concepts);
}

void bind_diffuse(const Context& context, Address row_offsets, Address columns, Address values,
                  Index tokens, Index capacity, Address field, Index concepts,
                  const Schedule& schedule, Address out) {
  diffuse(context, {at<int32_t>(row_offsets), at<int32_t>(columns), at<float>(values)}, tokens,
          capacity, at<float>(field), concepts, schedule, at<float>(out));
}

}  // namespace

PYBIND11_MODULE(_cpu, module) {
  py::class_<Context>(module, "Context", py::module_local())
      .def(py::init([](const std::string& instruction_set, Index threads) {
        return Context{kernels_named(instruction_set), std::max<Index>(threads, 1)};
      }));
  py::enum_<Dtype>(module, "Dtype", py::module_local())
      .value("float16", Dtype::kFloat16)
      .value("bfloat16", Dtype::kBfloat16)
      .value("float32", Dtype::kFloat32)
      .value("float64", Dtype::kFloat64);
  py::class_<KnnReport>(module, "KnnReport", py::module_local())
      .def_readonly("basis_size", &KnnReport::basis_size)
      .def_readonly("measured_pairs", &KnnReport::measured_pairs)
      .def_readonly("rescanned_tokens", &KnnReport::rescanned_tokens)
      .def_readonly("seconds", &KnnReport::seconds);

  module.attr("CHOOSE_BASIS") = kChooseBasis;
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const Kernels* kernels : supported_kernels()) names.emplace_back(kernels->name);
    return names;
  });
  module.def("shares_openmp_runtime", shares_openmp_runtime);

  const py::call_guard<py::gil_scoped_release> without_gil;
  module.def("knn", bind_knn, without_gil);
  module.def("fuse_scores", bind_fuse_scores, without_gil);
  module.def("build_graph", bind_build_graph, without_gil);
  module.def("spreads", spreads, without_gil);
  module.def("diffuse", bind_diffuse, without_gil);
}
