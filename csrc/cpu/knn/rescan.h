// Finishes, in float, the tokens that are still unsettled, by going through their bounds again.
//
// That is a few tokens of most images, and all that have more ties than a list holds. Work goes
// tile by tile, so memory stays bounded. Where the bounds rule nothing out, the tile becomes a
// dense product that serves its rows and its columns at once.
#pragma once

#include "knn/crowds.h"
#include "knn/sketch.h"

namespace maviseg {

// `sketch` holds every token, and `earlier` their search radii so far. Pairs within one of the
// `crowds` are passed over. Returns how many pairs it measured.
Index rescan(const Context& context, const Tokens& tokens, const Sketch& sketch,
             std::vector<int32_t> unsettled, const Crowds& crowds, const NeighborLists& earlier,
             Nearest& nearest);

}  // namespace maviseg
