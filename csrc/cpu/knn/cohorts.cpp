#include "knn/cohorts.h"

#include <cmath>

#include "runtime/keys.h"

namespace maviseg {
namespace {
constexpr int32_t kUnplaced = -1;
}

// Each token that is still alone takes its three most promising candidates that are too.
Cohorts::Cohorts(const Tokens& tokens, const Candidates& candidates)
    : cohort_of_(tokens.rows.count, kUnplaced) {
  const Key nobody = make_key(INFINITY, 0);
  for (int32_t token = 0; token < tokens.rows.count; ++token) {
    if (cohort_of_[token] != kUnplaced) continue;
    Key best[kCohort - 1] = {nobody, nobody, nobody};
    const auto [bounds, partners, count, cutoff] = candidates[token];
    for (Index i = 0; i < count; ++i) {
      Key key = make_key(bounds[i], partners[i]);
      if (!((key < best[kCohort - 2]) & (cohort_of_[partners[i]] == kUnplaced))) continue;
      for (Key& held : best) {
        const Key smaller = std::min(held, key);
        key = std::max(held, key), held = smaller;
      }
    }
    if (best[kCohort - 2] == nobody) continue;
    place(token);
    for (const Key key : best) place(low_half<int32_t>(key));
  }
  for (int32_t token = 0; token < tokens.rows.count; ++token) {
    if (cohort_of_[token] == kUnplaced && tokens.nonzero[token]) place(token);
  }
  while (members_.size() % kCohort) members_.push_back(members_.back());
}

void Cohorts::place(int32_t token) {
  cohort_of_[token] = static_cast<int32_t>(placed_++ / kCohort);
  members_.push_back(token);
}

}  // namespace maviseg
