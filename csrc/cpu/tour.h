// A transition matrix laid out for many steps of diffusion.
//
// A step is bound by loading a row of the field for each entry. So tokens are renumbered along a
// tour that always goes on to the nearest one left. Consecutive rows then want nearly the same
// columns, and where they do, a group of them shares one list of columns and each load.
#pragma once

#include <optional>

#include "runtime/context.h"

namespace maviseg {

class Tour {
 public:
  // Without `reorder` the tokens keep their places. Each row may lose entries whose sum is under
  // `negligible`. Throws std::invalid_argument if the matrix points outside itself or its
  // `capacity` entries.
  Tour(const Context& context, Csr matrix, Index tokens, Index capacity, bool reorder,
       float negligible);

  // The places from `tokens` up to this have no token, and empty rows.
  Index places() const { return places_; }
  int32_t token_at(Index place) const { return tokens_[place]; }
  bool mostly_shared() const { return 2 * shared_groups_ * kGroupRows > places_; }
  GroupedRows matrix() const { return {groups_.data(), columns_.data(), values_.data()}; }

 private:
  const Index places_;
  Buffer<int32_t> tokens_, columns_;
  Buffer<RowGroup> groups_;
  Buffer<float> values_;
  std::atomic<Index> shared_groups_{0};
};

// The last tour of a matrix that is used many times. It serves one call at a time.
class KeptTour {
 public:
  // As Tour's constructor. The kept one is given if it was made from the same values.
  const Tour& of(const Context& context, Csr matrix, Index tokens, Index capacity, bool reorder,
                 float negligible);

 private:
  std::optional<Tour> tour_;
  std::vector<int32_t> row_offsets_, columns_;
  std::vector<float> values_;
  bool reorder_ = false;
  float negligible_ = 0;
};

}  // namespace maviseg
