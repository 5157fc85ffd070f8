// A transition matrix laid out for many steps of diffusion.
//
// A step is bound by loading a row of the field for each entry. So tokens are renumbered along a
// tour that always goes on to the nearest one left: consecutive rows then want nearly the same
// columns, and find them in the first cache. No sum changes its order.
#pragma once

#include "runtime/context.h"

namespace maviseg {

class Tour {
 public:
  // Without `reorder` the tokens keep their places.
  // Throws std::invalid_argument if the matrix points outside itself or its `capacity` entries.
  Tour(const Context& context, Csr matrix, Index tokens, Index capacity, bool reorder);

  int32_t token_at(Index place) const { return tokens_[place]; }
  // In the form that DiffuseStep describes.
  Csr matrix() const { return {row_offsets_.data(), columns_.data(), values_.data()}; }

 private:
  Buffer<int32_t> tokens_, row_offsets_, columns_;
  Buffer<float> values_;
};

}  // namespace maviseg
