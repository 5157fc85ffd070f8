// Finishes, in float, the tokens whose lists proved too short, by going through their bounds again.
//
// That is a few tokens of most images, and all of a blank background, where no bound tells one
// token from the next. Work goes tile by tile, so memory stays bounded. Where the bounds rule
// nothing out, the tile becomes a dense product that serves its rows and its columns at once.
#pragma once

#include "knn/nearest.h"
#include "knn/sketch.h"

namespace maviseg {

// `sketch` holds every token, and `earlier` their search radii so far. Returns how many pairs it
// measured.
Index rescan(const Context& context, const Tokens& tokens, const Sketch& sketch,
             std::vector<int32_t> unsettled, const NeighborLists& earlier, Nearest& nearest);

}  // namespace maviseg
