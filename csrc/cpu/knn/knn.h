// Exact nearest neighbours by cosine distance. docs/cpu.md walks through the stages.
#pragma once

#include <string>
#include <utility>
#include <vector>

#include "knn/plan.h"

namespace maviseg {

// What a search did, for benchmarks and tests.
struct KnnReport {
  Index basis_size = 0, measured_pairs = 0, rescanned_tokens = 0;
  std::vector<std::pair<std::string, double>> seconds;
};

// Writes tokens x neighbors results, nearest first and ties to the lower index.
// 0 < neighbors < tokens.
KnnReport knn(const Context& context, const Tokens& tokens, Index neighbors, Index basis_size,
              float* distances, int64_t* indices);

}  // namespace maviseg
