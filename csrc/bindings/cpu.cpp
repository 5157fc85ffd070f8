// maviseg/_cpu.pyi gives the signatures. Here the arguments are checked, and a batch is taken
// apart.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "address.h"
#include "build_graph.h"
#include "interruptible.h"
#include "knn/tuning.h"
#include "layers.h"
#include "refine.h"
#include "require.h"
#include "runtime/pace.h"
#include "runtime/stopwatch.h"
#include "upsample/relative_scores.h"
#include "upsample/upsample.h"

namespace py = pybind11;
using namespace pybind11::literals;
using namespace maviseg;

namespace {

template <size_t kAxes>
using Shape = std::array<Index, kAxes>;
using MatrixAddresses = std::array<Address, 3>;
using FeatureArray = std::tuple<Address, Dtype, Shape<4>, Shape<4>>;
using ScoreArray = std::tuple<Address, Dtype, Shape<4>>;
using PrototypeArray = std::tuple<Address, Shape<2>, float>;
using ScheduleLists = std::tuple<Schedule, Schedule, std::array<float, 3>>;
using PlanFields = std::tuple<Shape<2>, Shape<2>, bool, Shape<4>, Shape<4>, Shape<4>>;
using FilterFields = std::tuple<Index, Index, float, float, float, float>;

// Of batch x timesteps x tokens x columns.
void require_stack(const char* name, Address address, const Shape<4>& shape) {
  require_array(name, address);
  require_within("batch", shape[0], 1);
  require_within("timesteps", shape[1], 1);
  require_within("tokens", shape[2], 1, kMostTokens);
  require_within("columns", shape[3], 1, kMostColumns);
}

// Of batch x classes x rows x columns.
void require_planes(Address address, const Shape<4>& shape) {
  constexpr Index kLongestSide = 1 << 22;  // as in sampling.py
  require_array("planes", address);
  require_within("batch", shape[0], 1);
  require_within("classes", shape[1], 1, kMostColumns);
  require_within("rows", shape[2], 1, kLongestSide);
  require_within("columns", shape[3], 1, kLongestSide);
  require_within("tokens", shape[2] * shape[3], 1);
}

void require_scores(const ScoreArray& scores) {
  const auto& [address, dtype, shape] = scores;
  require_array("scores", address);
  if (element_bytes(dtype) < 4) throw std::invalid_argument("scores must be float32 or float64");
}

void require_features(const FeatureArray& features, const Prototypes& bank) {
  const Shape<4>& shape = std::get<2>(features);
  require_stack("features", std::get<0>(features), shape);
  require_within("prototypes", bank.count, 0, kMostColumns);
  if (bank.count == 0) return;
  require_array("prototypes", reinterpret_cast<Address>(bank.values));
  require_within("the prototypes' channels", bank.channels, shape[3], shape[3]);
}

void require_matrix(const MatrixAddresses& matrix, Index capacity) {
  require_array("row_offsets", matrix[0]);
  if (capacity > 0) require_array("columns", matrix[1]), require_array("values", matrix[2]);
}

FeatureView view_of(const FeatureArray& features, Index image) {
  const auto& [address, dtype, shape, strides] = features;
  const char* first = at<char>(address) + image * strides[0] * element_bytes(dtype);
  return {first, dtype, shape[1], shape[2], shape[3], strides[1], strides[2], strides[3]};
}

ScoreView view_of(const ScoreArray& scores, Index image) {
  const auto& [address, dtype, shape] = scores;
  const Index bytes = shape[1] * shape[2] * shape[3] * element_bytes(dtype);
  return {at<char>(address) + image * bytes, dtype, shape[1], shape[2], shape[3]};
}

Prototypes unpack(const PrototypeArray& prototypes) {
  const auto& [address, shape, scale] = prototypes;
  return {at<float>(address), shape[0], shape[1], scale};
}

ScoreLimits unpack(const std::array<double, 4>& limits) {
  return {limits[0], limits[1], limits[2], limits[3]};
}

Schedules unpack(const ScheduleLists& schedules) {
  const auto& [definition, series, limits] = schedules;
  require_within("a schedule's steps", std::min(definition.size(), series.size()), 1);
  return {definition, series, {limits[0], limits[1], limits[2]}};
}

Sampling unpack(const Shape<4>& sampling) {
  for (const Index axis : {1, 3}) require_within("a step", sampling[axis], 0, INT64_MAX);
  return {sampling[0], sampling[1], sampling[2], sampling[3]};
}

ReadoutPlan unpack(const PlanFields& plan) {
  const auto& [size, cells, logits, tokens_to_pixels, tokens_to_cells, cells_to_pixels] = plan;
  for (const Index axis : {0, 1}) {
    require_within("a side in pixels", size[axis], 1);
    require_within("a side in cells", cells[axis], 1, size[axis]);
  }
  require_within("pixels", size[0] * size[1], 1);
  return {size[0],
          size[1],
          cells[0],
          cells[1],
          logits,
          unpack(tokens_to_pixels),
          unpack(tokens_to_cells),
          unpack(cells_to_pixels)};
}

EdgeFilter unpack(const FilterFields& filter) {
  require_within("steps", std::get<0>(filter), 0);
  require_within("distances", std::get<1>(filter), 1, 8);
  return std::apply([](auto... fields) { return EdgeFilter{fields...}; }, filter);
}

std::vector<KnnReport> bind_knn(const Context& context, FeatureArray features, bool check_finite,
                                PrototypeArray prototypes, Index neighbors, bool rounded,
                                Index basis_size, Address distances, Address indices,
                                Address similarities) {
  const Index batch = std::get<2>(features)[0], count = std::get<2>(features)[2];
  const Prototypes bank = unpack(prototypes);
  require_features(features, bank);
  require_neighbors(count, neighbors, 0);
  require_within("basis_size", basis_size, kChooseBasis, tuning::kLargestBasis);
  if (basis_size > 0 && basis_size % kMaxPanel != 0) {
    throw std::invalid_argument("basis_size must be a multiple of " + std::to_string(kMaxPanel));
  }
  if (neighbors > 0) require_array("distances", distances), require_array("indices", indices);
  if (bank.count > 0) require_array("similarities", similarities);
  std::vector<KnnReport> reports(batch);
  context.for_images(batch, count, [&](const Context& team, Index image) {
    Stopwatch stopwatch;
    Tokens tokens = read_tokens(team, view_of(features, image), check_finite, bank,
                                at<float>(similarities) + image * count * bank.count);
    const double reading = stopwatch.lap();
    KnnReport& report = reports[image];
    if (neighbors > 0) {
      const Index skipped = image * count * neighbors;
      report = knn(team, std::move(tokens), {neighbors, rounded, basis_size},
                   at<float>(distances) + skipped, at<int64_t>(indices) + skipped);
    }
    report.seconds.insert(report.seconds.begin(), {"read", reading});
  });
  return reports;
}

std::vector<FuseOutcome> bind_fuse_scores(const Context& context, ScoreArray scores,
                                          Address similarities, Address has_prototype,
                                          double weight, std::array<double, 4> limits,
                                          Address field) {
  const Shape<4> shape = std::get<2>(scores);
  require_scores(scores), require_stack("field", field, shape);
  if (similarities) require_array("has_prototype", has_prototype);
  const Index size = shape[2] * shape[3];
  std::vector<FuseOutcome> outcomes(shape[0]);
  context.for_images(shape[0], shape[2], [&](const Context& team, Index image) {
    outcomes[image] = fuse_scores(team, view_of(scores, image),
                                  similarities ? at<float>(similarities) + image * size : nullptr,
                                  at<bool>(has_prototype), weight, unpack(limits),
                                  at<float>(field) + image * size);
  });
  return outcomes;
}

void bind_build_graph(const Context& context, Address distances, Address indices, Shape<3> shape,
                      Index bandwidth_rank, MatrixAddresses matrix) {
  require_lists(shape[0], shape[1], shape[2]);
  require_within("bandwidth_rank", bandwidth_rank, 1, shape[2]);
  const Index tokens = shape[1], edges = tokens * shape[2];
  require_array("distances", distances), require_array("indices", indices);
  require_matrix(matrix, edges);
  context.for_images(shape[0], tokens, [&](const Context& team, Index image) {
    build_graph(team, at<float>(distances) + image * edges, at<int64_t>(indices) + image * edges,
                tokens, shape[2], bandwidth_rank, at<int32_t>(matrix[0]) + image * (tokens + 1),
                at<int32_t>(matrix[1]) + image * 2 * edges,
                at<float>(matrix[2]) + image * 2 * edges);
  });
}

std::vector<DiffuseOutcome> bind_diffuse(const Context& context, MatrixAddresses matrix,
                                         Index graphs, Index capacity, Address field,
                                         Shape<3> shape, ScheduleLists schedules, Address result,
                                         KeptTour* kept) {
  require_stack("field", field, {shape[0], 1, shape[1], shape[2]});
  require_within("graphs", graphs, 1, shape[0]);
  require_within("capacity", capacity, 0);
  require_matrix(matrix, capacity), require_array("result", result);
  const Index tokens = shape[1], size = tokens * shape[2];
  std::vector<DiffuseOutcome> outcomes(shape[0]);
  context.for_images(shape[0], tokens, [&](const Context& team, Index image) {
    const Index graph = image % graphs;
    const Csr csr{at<int32_t>(matrix[0]) + graph * (tokens + 1),
                  at<int32_t>(matrix[1]) + graph * capacity,
                  at<float>(matrix[2]) + graph * capacity};
    outcomes[image] = diffuse(team, csr, tokens, capacity, at<float>(field) + image * size,
                              shape[2], unpack(schedules), at<float>(result) + image * size,
                              shape[0] == 1 ? kept : nullptr);
  });
  return outcomes;
}

std::vector<RefineOutcome> bind_refine(const Context& context, ScoreArray scores,
                                       FeatureArray features, bool check_finite, Index neighbors,
                                       bool rounded, Index bandwidth_rank,
                                       PrototypeArray prototypes, Address has_prototype,
                                       double weight, std::array<double, 4> limits,
                                       ScheduleLists schedules, Address result) {
  const Shape<4> shape = std::get<2>(scores);
  const RefineSettings settings{check_finite,       {neighbors, rounded},    bandwidth_rank,
                                unpack(prototypes), at<bool>(has_prototype), weight,
                                unpack(limits),     unpack(schedules)};
  require_scores(scores), require_stack("result", result, shape);
  require_features(features, unpack(prototypes));
  require_within("the features' batch", std::get<2>(features)[0], shape[0], shape[0]);
  require_within("the features' tokens", std::get<2>(features)[2], shape[2], shape[2]);
  require_neighbors(shape[2], neighbors, 1);
  require_within("bandwidth_rank", bandwidth_rank, 1, neighbors);
  if (const Index count = unpack(prototypes).count) {
    require_within("prototypes", count, shape[3], shape[3]);
    require_array("has_prototype", has_prototype);
  }
  std::vector<RefineOutcome> outcomes(shape[0]);
  context.for_images(shape[0], shape[2], [&](const Context& team, Index image) {
    outcomes[image] = refine(team, view_of(scores, image), view_of(features, image), settings,
                             at<float>(result) + image * shape[2] * shape[3]);
  });
  return outcomes;
}

bool bind_relative_scores(const Context& context, ScoreArray scores, bool only_winners,
                          Address planes) {
  const auto& [address, dtype, shape] = scores;
  require_scores(scores), require_planes(planes, shape);
  const Index classes = shape[1], tokens = shape[2] * shape[3];
  const auto measure = [&](const auto* first, Index batch) {
    std::atomic<bool> finite{true};
    context.for_images(batch, tokens, [&](const Context& team, Index image) {
      const Index skipped = image * classes * tokens;
      if (!relative_scores(team, first + skipped, classes, tokens, only_winners,
                           at<float>(planes) + skipped))
        finite = false;
    });
    return finite.load();
  };
  return dtype == Dtype::kFloat64 ? measure(at<double>(address), shape[0])
                                  : measure(at<float>(address), shape[0]);
}

void bind_upsample(const Context& context, Address planes, Shape<4> shape, Address pixels,
                   Shape<4> strides, PlanFields plan_fields, FilterFields settings, Address labels,
                   Index label_bytes, std::vector<int32_t> classes, Address probabilities) {
  const ReadoutPlan plan = unpack(plan_fields);
  require_planes(planes, shape), require_array("labels", labels);
  if (label_bytes != 1 && label_bytes != 2 && label_bytes != 4 && label_bytes != 8) {
    throw std::invalid_argument("label_bytes must be 1, 2, 4 or 8");
  }
  for (const int32_t label : classes) require_within("a class", label, 0, shape[1] - 1);
  if (!classes.empty()) require_array("probabilities", probabilities);
  const Index tokens = shape[2] * shape[3], area = plan.height * plan.width, count = classes.size();
  context.for_images(shape[0], tokens, [&](const Context& team, Index image) {
    upsample(team, {at<float>(planes) + image * shape[1] * tokens, shape[1], shape[2], shape[3]},
             {at<uint8_t>(pixels) + image * strides[0], strides[1], strides[2], strides[3]}, plan,
             unpack(settings), {at<char>(labels) + image * area * label_bytes, label_bytes},
             {classes.data(), count, at<float>(probabilities) + image * count * area});
  });
}

}  // namespace

PYBIND11_MODULE(_cpu, module) {
  py::class_<Context>(module, "Context", py::module_local())
      .def(py::init([](const std::string& instruction_set, Index threads, bool openmp, bool paced) {
             constexpr Index kMostThreads = 1 << 16;
             require_within("threads", threads, 0, kMostThreads);
             return Context{kernels_named(instruction_set), std::max<Index>(threads, 1), openmp,
                            paced};
           }),
           "instruction_set"_a, "threads"_a, "openmp"_a = true, "paced"_a = true)
      .def_property_readonly("instruction_set",
                             [](const Context& own) { return own.kernels.name; });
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
  py::class_<FuseOutcome>(module, "FuseOutcome", py::module_local())
      .def_readonly("finite", &FuseOutcome::finite)
      .def_readonly("partly_masked", &FuseOutcome::partly_masked)
      .def_readonly("in_range", &FuseOutcome::in_range);
  py::class_<DiffuseOutcome>(module, "DiffuseOutcome", py::module_local())
      .def_readonly("finite", &DiffuseOutcome::finite)
      .def_readonly("unreached", &DiffuseOutcome::unreached);
  py::class_<KeptTour>(module, "KeptTour", py::module_local()).def(py::init<>());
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

  module.def("knn", interruptible(bind_knn), "context"_a, "features"_a, "check_finite"_a,
             "prototypes"_a, "neighbors"_a, "rounded"_a, "basis_size"_a, "distances"_a, "indices"_a,
             "similarities"_a);
  module.def("fuse_scores", interruptible(bind_fuse_scores), "context"_a, "scores"_a,
             "similarities"_a, "has_prototype"_a, "weight"_a, "limits"_a, "field"_a);
  module.def("build_graph", interruptible(bind_build_graph), "context"_a, "distances"_a,
             "indices"_a, "shape"_a, "bandwidth_rank"_a, "matrix"_a);
  module.def("diffuse", interruptible(bind_diffuse), "context"_a, "matrix"_a, "graphs"_a,
             "capacity"_a, "field"_a, "shape"_a, "schedules"_a, "result"_a, "kept"_a);
  module.def("refine", interruptible(bind_refine), "context"_a, "scores"_a, "features"_a,
             "check_finite"_a, "neighbors"_a, "rounded"_a, "bandwidth_rank"_a, "prototypes"_a,
             "has_prototype"_a, "weight"_a, "limits"_a, "schedules"_a, "result"_a);
  module.def("relative_scores", interruptible(bind_relative_scores), "context"_a, "scores"_a,
             "only_winners"_a, "planes"_a);
  module.def("upsample", interruptible(bind_upsample), "context"_a, "planes"_a, "shape"_a,
             "pixels"_a, "strides"_a, "plan"_a, "settings"_a, "labels"_a, "label_bytes"_a,
             "classes"_a, "probabilities"_a);
  add_layers(module);
}
