// Rounded rows, whole or embedded, laid out to give certain lower bounds on the true distances.
#pragma once

#include "knn/dots.h"

namespace maviseg {

class Sketch {
 public:
  // `searched` is indexed by token. The others are infinitely far from everything.
  Sketch(const Context& context, const Selection& selection, const bool* searched);

  const Rows& source() const { return selection_.rows; }
  Index count() const { return selection_.count; }
  int32_t token(Index place) const { return selection_[place]; }
  Index blocks() const { return divide_up(count(), kTile); }
  Index rows_in(Index block) const { return std::min(kTile, count() - block * kTile); }
  float error(Index place) const { return errors_[place]; }

  BoundTerms terms_at(Index place) const {
    return {scales_.at(place), squared_norms_.at(place), errors_.at(place)};
  }

  // The integers' products, as `DotOperand::multiply` gives them.
  void multiply(Index top, Index rows, const Sketch& columns, Index left, Index width, float* out,
                Index stride) const {
    rows_.multiply(top, rows, columns.columns_, left, width, false, out, stride);
  }

  // Writes the kTile x kTile bounds between two blocks. Places past the last token are infinitely
  // far. So is all that isn't above the diagonal, for a block against itself.
  void bound_tile(Index block, const Sketch& columns, Index column_block, float* tile) const;

  // Calls use(place, bounds) with each row's bounds to all the columns. A token's own is infinite.
  void for_each_row(const Context& context, const Sketch& columns,
                    const std::function<void(Index, const float*)>& use) const;

 private:
  const Kernels& kernels_;
  const Selection selection_;
  const DotOperand rows_, columns_;
  Buffer<float> scales_, squared_norms_, errors_;
};

}  // namespace maviseg
