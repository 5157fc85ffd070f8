// The tokens rounded to int16, whole or embedded, with what it takes to turn their exact integer
// dot products into certain lower bounds on the true distances.
#pragma once

#include <optional>

#include "knn/basis.h"
#include "knn/dots.h"

namespace maviseg {

class Sketch {
 public:
  // With an empty basis the whole rows are rounded.
  Sketch(const Context& context, const Tokens& tokens, const Basis& basis);

  // One thread's bounds, for up to kTile tokens against a block of kTile columns. Zero rows,
  // and columns past the last token, are infinitely far.
  class Tile {
   public:
    explicit Tile(const Sketch& sketch) : sketch_(sketch) {}

    // On the diagonal, only the part above it holds bounds; the rest is infinite.
    void compute(Index row_block, Index column_block);

    void choose_rows(const int32_t* tokens, Index count);
    void compute_chosen(Index column_block);

    float* row(Index i) const { return bounds_.at(i * kTile); }

   private:
    void bound_row(Index i, Index token, Index column_block);

    const Sketch& sketch_;
    DotTile dots_;
    Buffer<float> bounds_{kTile * kTile, 0};
    std::vector<int32_t> chosen_;
    std::optional<DotOperand> chosen_rows_;
  };

  Index blocks() const { return divide_up(points_.count, kTile); }
  Index rows_in(Index block) const { return std::min(kTile, points_.count - block * kTile); }

 private:
  // `scratch` and `integers` hold one row each.
  Rounding round_token(Index token, float* scratch, int16_t* integers) const;

  BoundTerms terms_at(Index token) const {
    return {scales_.at(token), squared_norms_.at(token), errors_.at(token)};
  }

  const Kernels& kernels_;
  const Points& points_;
  const Embedding embedding_;
  const Index length_;
  DotOperand rows_, columns_;
  Buffer<float> scales_, squared_norms_, errors_;
};

}  // namespace maviseg
