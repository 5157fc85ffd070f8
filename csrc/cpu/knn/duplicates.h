// Rows that are equal, as on a padded or blank background.
#pragma once

#include "knn/tokens.h"

namespace maviseg {

// Equal rows tie, and ties go to the lower index. So of many equal rows only the first `needed` can
// be anyone's neighbours, and they are the others' too. Takes those others out of the search, and
// returns each such set of equal rows, in order.
std::vector<std::vector<int32_t>> set_aside_duplicates(const Context& context, Tokens& tokens,
                                                       Index needed);

}  // namespace maviseg
