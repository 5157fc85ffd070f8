#include "tour.h"

#include <numeric>
#include <stdexcept>

#include "runtime/keys.h"

namespace maviseg {
namespace {

// A tour stays within this many tokens at a time, so that their entries fit the cache.
constexpr Index kLeg = 512;

// Writes the tokens [first, first + count), each the heaviest entry left in the row before.
void walk(Csr matrix, int32_t first, uint32_t count, int32_t* order) {
  // All ones until visited. The place after the last stands for every other token.
  Key open[kLeg + 1] = {};
  std::fill_n(open, count, -1);
  for (uint32_t visited = 0, first_open = 0, own = 0; visited < count; ++visited) {
    order[visited] = first + own, open[own] = 0;
    Key best = 0;
    const int32_t* offsets = matrix.row_offsets + first + own;
    for (Index e = offsets[0], end = offsets[1]; e < end; ++e) {
      const uint32_t other = std::min(static_cast<uint32_t>(matrix.columns[e]) - first, count);
      best = std::max(best, make_key(matrix.values[e], other) & open[other]);
    }
    while (first_open < count && !open[first_open]) ++first_open;
    own = best > 0 ? low_half<uint32_t>(best) : first_open;
  }
}

}  // namespace

Tour::Tour(const Context& context, Csr matrix, Index tokens, Index capacity, bool reorder)
    : tokens_(tokens), row_offsets_(tokens + 1) {
  const int32_t* offsets = matrix.row_offsets;
  if (offsets[0] != 0 || offsets[tokens] > std::min(capacity, INT32_MAX - kEntryGroup * tokens) ||
      !std::is_sorted(offsets, offsets + tokens + 1)) {
    throw std::invalid_argument("graph has row offsets out of order or out of range");
  }
  std::iota(tokens_.data(), tokens_.at(tokens), 0);
  context.for_ranges(reorder ? tokens : 0, kLeg, [&](Index first, Index last) {
    walk(matrix, first, last - first, tokens_.at(first));
  });
  const Buffer<int32_t> renumbered(tokens);
  row_offsets_[0] = 0;
  for (Index place = 0; place < tokens; ++place) {
    const int32_t token = tokens_[place];
    renumbered[token] = place * kColumnScale;
    row_offsets_[place + 1] =
        row_offsets_[place] + round_up(offsets[token + 1] - offsets[token], kEntryGroup);
  }

  columns_ = Buffer<int32_t>(row_offsets_[tokens]);
  values_ = Buffer<float>(row_offsets_[tokens]);
  context.for_each(tokens, kLeg, [&](Index place) {
    const Index from = offsets[tokens_[place]], length = offsets[tokens_[place] + 1] - from;
    const Index to = row_offsets_[place], end = row_offsets_[place + 1];
    if (length == 0) return;
    std::fill(columns_.at(end - kEntryGroup), columns_.at(end), place * kColumnScale);
    std::fill(values_.at(end - kEntryGroup), values_.at(end), 0.0f);
    for (Index i = 0; i < length; ++i) {
      const uint32_t column = matrix.columns[from + i];
      if (column >= tokens) throw std::invalid_argument("graph has a column out of range");
      columns_[to + i] = renumbered[column];
    }
    std::copy_n(matrix.values + from, length, values_.at(to));
  });
}

}  // namespace maviseg
