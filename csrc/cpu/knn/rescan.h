// Finishes the tokens whose list of candidates ran out, by going through their bounds again.
//
// That is a few tokens of most images, and all of a blank background, where no bound tells one
// token from the next. Work goes tile by tile, so memory stays bounded. Where the bounds rule
// nothing out, the tile becomes a dense product that serves its rows and its columns at once.
#pragma once

#include "knn/nearest.h"
#include "knn/sketch.h"

namespace maviseg {

struct RescanReport {
  Index tokens = 0, measured_pairs = 0;
};

// `sketch` holds every token, and `thresholds` are those that rounds.h describes.
RescanReport rescan(const Context& context, const Tokens& tokens, const Embedding& embedding,
                    const Sketch& sketch, const float* thresholds, Nearest& nearest);

}  // namespace maviseg
