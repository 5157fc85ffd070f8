// Tokens rounded to int16, whole or embedded, with what it takes to turn their exact integer dot
// products into certain lower bounds on the true distances.
#pragma once

#include "knn/basis.h"
#include "knn/dots.h"

namespace maviseg {

class Sketch {
 public:
  // Holds the `chosen` tokens in that order. With an empty embedding the whole rows are rounded.
  Sketch(const Context& context, const Tokens& tokens, const Embedding& embedding,
         std::vector<int32_t> chosen);

  int32_t token(Index place) const { return chosen_[place]; }
  Index blocks() const { return divide_up(count_, kTile); }
  Index rows_in(Index block) const { return std::min(kTile, count_ - block * kTile); }

 private:
  friend class BoundTile;

  BoundTerms terms_at(Index place) const {
    return {scales_.at(place), squared_norms_.at(place), errors_.at(place)};
  }

  const Kernels& kernels_;
  const std::vector<int32_t> chosen_;
  const Index count_, length_;
  DotOperand rows_, columns_;
  Buffer<float> scales_, squared_norms_, errors_;
};

// One thread's bounds between two blocks of kTile tokens. Zero rows, and columns past the last
// token, are infinitely far.
class BoundTile {
 public:
  // For a block against itself, only the part above the diagonal holds bounds; the rest is
  // infinite.
  void compute(const Sketch& rows, Index row_block, const Sketch& columns, Index column_block);

  float* row(Index i) const { return bounds_.at(i * kTile); }

 private:
  DotTile dots_;
  Buffer<float> bounds_{kTile * kTile, 0};
};

}  // namespace maviseg
