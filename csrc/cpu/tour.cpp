#include "tour.h"

#include <stdexcept>

#include "runtime/keys.h"

namespace maviseg {
namespace {

// The heaviest entry of the row among the columns whose `open` is all ones, or -1.
int32_t nearest_open(Csr matrix, Index row, Index tokens, const Key* open) {
  Key best = 0;
  for (Index e = matrix.row_offsets[row], end = matrix.row_offsets[row + 1]; e < end; ++e) {
    const uint32_t column = matrix.columns[e];
    if (column >= tokens) throw std::invalid_argument("graph has a column out of range");
    best = std::max(best, make_key(matrix.values[e], column + 1) & open[column]);
  }
  return low_half<int32_t>(best) - 1;
}

}  // namespace

Tour::Tour(const Context& context, Csr matrix, Index tokens, Index capacity)
    : tokens_(tokens), row_offsets_(tokens + 1) {
  const int32_t* offsets = matrix.row_offsets;
  if (offsets[0] != 0 || offsets[tokens] > std::min(capacity, INT32_MAX - kEntryGroup * tokens) ||
      !std::is_sorted(offsets, offsets + tokens + 1)) {
    throw std::invalid_argument("graph has row offsets out of order or out of range");
  }
  const Buffer<Key> open(tokens, -1);
  const Buffer<int32_t> renumbered(tokens);
  row_offsets_[0] = 0;
  for (int32_t place = 0, token = 0, first_open = 0; place < tokens; ++place) {
    while (!open[first_open]) ++first_open;
    if (token < 0) token = first_open;
    tokens_[place] = token, open[token] = 0, renumbered[token] = place * kColumnScale;
    row_offsets_[place + 1] =
        row_offsets_[place] + round_up(offsets[token + 1] - offsets[token], kEntryGroup);
    token = nearest_open(matrix, token, tokens, open.data());
  }

  columns_ = Buffer<int32_t>(row_offsets_[tokens]);
  values_ = Buffer<float>(row_offsets_[tokens]);
  context.for_each(tokens, 512, [&](Index place) {
    const Index from = offsets[tokens_[place]], length = offsets[tokens_[place] + 1] - from;
    const Index to = row_offsets_[place], end = row_offsets_[place + 1];
    if (length == 0) return;
    std::fill(columns_.at(end - kEntryGroup), columns_.at(end), place * kColumnScale);
    std::fill(values_.at(end - kEntryGroup), values_.at(end), 0.0f);
    for (Index i = 0; i < length; ++i) columns_[to + i] = renumbered[matrix.columns[from + i]];
    std::copy_n(matrix.values + from, length, values_.at(to));
  });
}

}  // namespace maviseg
