// Finds the pairs of tokens that their bounds can't keep apart, in a pass over one triangle.
#pragma once

#include <optional>

#include "knn/cohorts.h"
#include "knn/pairs.h"

namespace maviseg {

class Sweeps {
 public:
  // `sketch` holds the cohorts' members in order.
  Sweeps(const Context& context, const Sketch& sketch, const Cohorts& cohorts);

  // Gives each cohort those of its own members, and of later cohorts', whose bound to a member is
  // under either one's cutoff, with a few that are just over. The cutoffs are by token. A second
  // sweep leaves out what the first gave.
  //
  // Gives nothing, and doesn't count, if the cohorts would have more than `most` partners in all.
  std::optional<Pairs> run(const std::vector<float>& cutoffs, Index most);

 private:
  const Context& context_;
  const Sketch& sketch_;
  const Cohorts& cohorts_;
  const Index strips_, band_;
  Buffer<float> reached_, errors_;  // by place in the last sweep, and the widest of each strip
  // For each strip and the band of strips from it on, their least squared distance once it is
  // known. Most are far apart, and a second sweep passes over those.
  Buffer<float> gaps_;
};

}  // namespace maviseg
