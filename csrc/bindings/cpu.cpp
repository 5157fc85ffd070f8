// maviseg/_cpu.pyi gives the signatures. Here a batch is taken apart and Ctrl-C is listened for.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "address.h"
#include "build_graph.h"
#include "diffuse.h"
#include "fuse_scores.h"
#include "knn/knn.h"
#include "knn/prototypes.h"
#include "runtime/pace.h"
#include "runtime/stopwatch.h"
#include "upsample_labels.h"

namespace py = pybind11;
using namespace pybind11::literals;
using namespace maviseg;

namespace {

template <size_t kAxes>
using Shape = std::array<Index, kAxes>;
using MatrixAddresses = std::array<Address, 3>;

bool python_is_interrupted() {
  const py::gil_scoped_acquire gil;
  return PyErr_CheckSignals() != 0;
}

// Runs a stage without the GIL. If a signal handler raises, so does the stage.
template <class Result, class... Arguments>
auto interruptible(Result (*stage)(const Context&, Arguments...)) {
  return [stage](Context context, Arguments... arguments) {
    Interruption interruption(python_is_interrupted);
    context.interruption = &interruption;
    try {
      const py::gil_scoped_release release;
      return stage(context, arguments...);
    } catch (const Interruption::Stop&) {
      throw py::error_already_set();
    }
  };
}

std::vector<KnnReport> bind_knn(const Context& context, Address features, Dtype dtype,
                                Shape<4> shape, Shape<4> strides, bool check_finite,
                                Address prototypes, Index concepts, Index neighbors, bool rounded,
                                Index basis_size, Address distances, Address indices,
                                Address similarities) {
  const Index count = shape[2];
  std::vector<KnnReport> reports(shape[0]);
  context.for_images(shape[0], count, [&](const Context& team, Index image) {
    Stopwatch stopwatch;
    const char* first = at<char>(features) + image * strides[0] * element_bytes(dtype);
    const Tokens tokens = read_tokens(
        team, {first, dtype, shape[1], count, shape[3], strides[1], strides[2], strides[3]});
    if (check_finite && !tokens.all_finite) {
      throw std::invalid_argument("features contains NaN or infinity");
    }
    const double reading = stopwatch.lap();
    if (concepts > 0) {
      match_prototypes(team, tokens, at<float>(prototypes), concepts, shape[3],
                       at<float>(similarities) + image * count * concepts);
    }
    const double matching = stopwatch.lap();
    KnnReport& report = reports[image];
    if (neighbors > 0) {
      const Index skipped = image * count * neighbors;
      report = knn(team, tokens, {neighbors, rounded, basis_size}, at<float>(distances) + skipped,
                   at<int64_t>(indices) + skipped);
    }
    report.seconds.insert(report.seconds.begin(), {{"read", reading}, {"prototypes", matching}});
  });
  return reports;
}

std::pair<bool, bool> bind_fuse_scores(const Context& context, Address scores, Dtype dtype,
                                       Shape<4> shape, Address similarities, Address has_prototype,
                                       double weight, std::array<double, 4> limits, Address field) {
  const Index size = shape[2] * shape[3];
  std::atomic<bool> finite{true}, in_range{true};
  context.for_images(shape[0], shape[2], [&](const Context& team, Index image) {
    const char* first = at<char>(scores) + image * shape[1] * size * element_bytes(dtype);
    const FuseOutcome outcome = fuse_scores(
        team, {first, dtype, shape[1], shape[2], shape[3]},
        similarities ? at<float>(similarities) + image * size : nullptr, at<bool>(has_prototype),
        weight, {limits[0], limits[1], limits[2], limits[3]}, at<float>(field) + image * size);
    if (!outcome.finite) finite = false;
    if (!outcome.in_range) in_range = false;
  });
  return {finite, in_range};
}

void bind_build_graph(const Context& context, Address distances, Address indices, Shape<3> shape,
                      Index bandwidth_rank, MatrixAddresses matrix) {
  const Index tokens = shape[1], edges = tokens * shape[2];
  context.for_images(shape[0], tokens, [&](const Context& team, Index image) {
    build_graph(team, at<float>(distances) + image * edges, at<int64_t>(indices) + image * edges,
                tokens, shape[2], bandwidth_rank, at<int32_t>(matrix[0]) + image * (tokens + 1),
                at<int32_t>(matrix[1]) + image * 2 * edges,
                at<float>(matrix[2]) + image * 2 * edges);
  });
}

std::pair<bool, Index> bind_diffuse(const Context& context, MatrixAddresses matrix, Index graphs,
                                    Index capacity, Address field, Shape<3> shape,
                                    const Schedule& definition, const Schedule& series,
                                    std::array<float, 3> limits, Address result) {
  const Index tokens = shape[1], size = tokens * shape[2];
  std::atomic<bool> finite{true};
  std::atomic<Index> unreached{0};
  context.for_images(shape[0], tokens, [&](const Context& team, Index image) {
    const Index graph = image % graphs;
    const Csr csr{at<int32_t>(matrix[0]) + graph * (tokens + 1),
                  at<int32_t>(matrix[1]) + graph * capacity,
                  at<float>(matrix[2]) + graph * capacity};
    const DiffuseOutcome outcome =
        diffuse(team, csr, tokens, capacity, at<float>(field) + image * size, shape[2], definition,
                series, {limits[0], limits[1], limits[2]}, at<float>(result) + image * size);
    if (!outcome.finite) finite = false;
    unreached += outcome.unreached;
  });
  return {finite, unreached};
}

void bind_upsample_labels(const Context& context, Address planes, Shape<3> shape, Address wins,
                          Address pixels, Shape<2> size, Shape<3> strides, Shape<2> cells,
                          std::tuple<Index, Index, float, float, float> settings, Address labels) {
  const ScorePlanes scores{at<float>(planes), shape[0], shape[1], shape[2]};
  if (!pixels) return upsample_labels(context, scores, size[0], size[1], at<int32_t>(labels));
  const auto [steps, distances, pull, cell_contrast, pixel_contrast] = settings;
  upsample_labels(context, scores, at<bool>(wins),
                  {at<uint8_t>(pixels), size[0], size[1], strides[0], strides[1], strides[2]},
                  {cells[0], cells[1], steps, distances, pull, cell_contrast, pixel_contrast},
                  at<int32_t>(labels));
}

}  // namespace

PYBIND11_MODULE(_cpu, module) {
  py::class_<Context>(module, "Context", py::module_local())
      .def(py::init([](const std::string& instruction_set, Index threads, bool openmp, bool paced) {
             return Context{kernels_named(instruction_set), std::max<Index>(threads, 1), openmp,
                            paced};
           }),
           "instruction_set"_a, "threads"_a, "openmp"_a = true, "paced"_a = true);
  py::enum_<Dtype>(module, "Dtype", py::module_local())
      .value("float16", Dtype::kFloat16)
      .value("bfloat16", Dtype::kBfloat16)
      .value("float32", Dtype::kFloat32)
      .value("float64", Dtype::kFloat64);
  py::class_<KnnReport>(module, "KnnReport", py::module_local())
      .def_readonly("basis_size", &KnnReport::basis_size)
      .def_readonly("measured_pairs", &KnnReport::measured_pairs)
      .def_readonly("float_pairs", &KnnReport::float_pairs)
      .def_readonly("rescanned_tokens", &KnnReport::rescanned_tokens)
      .def_readonly("seconds", &KnnReport::seconds);
  py::class_<Pace>(module, "Pace", py::module_local())
      .def("team", &Pace::team, "threads"_a, "now"_a)
      .def("record", &Pace::record, "team"_a, "working"_a, "waiting"_a, "now"_a);

  module.attr("CHOOSE_BASIS") = kChooseBasis;
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const Kernels* kernels : supported_kernels()) names.emplace_back(kernels->name);
    return names;
  });
  module.def("release_scratch", release_scratch);
  module.def("shares_openmp_runtime", shares_openmp_runtime);
  module.def("own_pace", own_pace, py::return_value_policy::reference);
  module.def("paced_threads", paced_threads);
  module.def("set_openmp_threads", set_openmp_threads);

  module.def("knn", interruptible(bind_knn), "context"_a, "features"_a, "dtype"_a, "shape"_a,
             "strides"_a, "check_finite"_a, "prototypes"_a, "concepts"_a, "neighbors"_a,
             "rounded"_a, "basis_size"_a, "distances"_a, "indices"_a, "similarities"_a);
  module.def("fuse_scores", interruptible(bind_fuse_scores), "context"_a, "scores"_a, "dtype"_a,
             "shape"_a, "similarities"_a, "has_prototype"_a, "weight"_a, "limits"_a, "field"_a);
  module.def("build_graph", interruptible(bind_build_graph), "context"_a, "distances"_a,
             "indices"_a, "shape"_a, "bandwidth_rank"_a, "matrix"_a);
  module.def("diffuse", interruptible(bind_diffuse), "context"_a, "matrix"_a, "graphs"_a,
             "capacity"_a, "field"_a, "shape"_a, "definition"_a, "series"_a, "limits"_a,
             "result"_a);
  module.def("upsample_labels", interruptible(bind_upsample_labels), "context"_a, "planes"_a,
             "shape"_a, "wins"_a, "pixels"_a, "size"_a, "strides"_a, "cells"_a, "settings"_a,
             "labels"_a);
}
