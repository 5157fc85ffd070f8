// Rounded rows, whole or embedded, laid out to give certain lower bounds on the true distances.
#pragma once

#include "knn/dots.h"

namespace maviseg {

class Sketch {
 public:
  // `nonzero` is indexed by token.
  Sketch(const Context& context, const Selection& selection, const bool* nonzero);

  const Rows& source() const { return selection_.rows; }
  Index count() const { return selection_.count; }
  int32_t token(Index place) const { return selection_[place]; }
  Index blocks() const { return divide_up(count(), kTile); }
  Index rows_in(Index block) const { return std::min(kTile, count() - block * kTile); }

  // Writes the kTile x kTile bounds between two blocks. Zero rows, and places past the last token,
  // are infinitely far. So is all that isn't above the diagonal, for a block against itself.
  void bound_tile(Index block, const Sketch& columns, Index column_block, float* tile) const;

 private:
  BoundTerms terms_at(Index place) const {
    return {scales_.at(place), squared_norms_.at(place), errors_.at(place)};
  }

  const Kernels& kernels_;
  const Selection selection_;
  const DotOperand rows_, columns_;
  Buffer<float> scales_, squared_norms_, errors_;
};

}  // namespace maviseg
