// Exact nearest neighbours by cosine distance. docs/internals/cpu.md walks through the stages.
#pragma once

#include <string>
#include <utility>
#include <vector>

#include "knn/plan.h"

namespace maviseg {

// What a search did, for benchmarks and tests.
struct KnnReport {
  Index basis_size = 0, rescanned_tokens = 0;
  Index measured_pairs = 0, float_pairs = 0;  // the first includes the second
  std::vector<std::pair<std::string, double>> seconds;
};

// Writes tokens x neighbors results, nearest first. Identical rows go in index order.
// 0 < neighbors < tokens.
KnnReport knn(const Context& context, Tokens tokens, const Request& request, float* distances,
              int64_t* indices);

}  // namespace maviseg
