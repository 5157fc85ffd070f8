#include "tour.h"

#include <cmath>
#include <cstring>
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

// Sharing pays while it leaves no more than this many values, zeros included, for each entry.
constexpr Index kMostValuesPerEntry = 2;

// Writes groups of rows one after the other.
class GroupWriter {
 public:
  GroupWriter(Csr matrix, Index tokens, const int32_t* renumbered, float negligible)
      : matrix_(matrix),
        tokens_(tokens),
        renumbered_(renumbered),
        negligible_(negligible),
        listed_at_(tokens, -1) {}

  // Returns the group, less its two offsets. It takes no more columns than its entries and their
  // padding, and kMostValuesPerEntry times as many values.
  RowGroup write(const int32_t* members, Index count, int32_t* columns, float* values) {
    RowGroup group{};
    Index ends[kGroupRows] = {}, entries = 0;
    for (Index r = 0; r < kGroupRows; ++r) {
      ends[r] = entries = r < count ? read_row(members[r], entries) : entries;
    }
    Index shared = 0;
    for (Index i = 0; i < entries; ++i) {
      Index& listed = listed_at_[columns_[i]];
      const bool fresh = listed < listed_before_;
      listed = fresh ? listed_before_ + shared : listed;
      slots_[i] = listed - listed_before_;
      columns[shared] = renumbered_[columns_[i]];
      shared += fresh;
    }
    listed_before_ += shared;
    if (kGroupRows * shared <= kMostValuesPerEntry * entries) {
      group.shared = shared;
      std::fill_n(values, kGroupRows * shared, 0.0f);
      for (Index r = 0, i = 0; r < kGroupRows; ++r) {
        for (; i < ends[r]; ++i) values[slots_[i] * kGroupRows + r] += values_[i];
      }
      return group;
    }
    for (Index r = 0, i = 0; r < kGroupRows; ++r) {
      const Index length = ends[r] - i;
      group.own[r] = round_up(length, kEntryGroup);
      for (; i < ends[r]; ++i) *columns++ = renumbered_[columns_[i]], *values++ = values_[i];
      for (Index e = length; e < group.own[r]; ++e, ++columns)
        *columns = columns[-1], *values++ = 0;
    }
    return group;
  }

 private:
  // Appends the entries that matter to the `count` so far, and returns the new count.
  Index read_row(int32_t token, Index count) {
    const Index first = matrix_.row_offsets[token], last = matrix_.row_offsets[token + 1];
    if (const size_t most = count + last - first; columns_.size() < most) {
      columns_.resize(2 * most), slots_.resize(2 * most), values_.resize(2 * most);
    }
    const float least = negligible_ / std::max<Index>(last - first, 1);
    const uint32_t tokens = tokens_;
    for (Index e = first; e < last; ++e) {
      const uint32_t column = matrix_.columns[e];
      if (column >= tokens) throw std::invalid_argument("graph has a column out of range");
      const float value = matrix_.values[e];
      columns_[count] = column, values_[count] = value;
      count += !(std::abs(value) < least);
    }
    return count;
  }

  const Csr matrix_;
  const Index tokens_;
  const int32_t* const renumbered_;
  const float negligible_;
  // Where each token last stood in a list of shared columns, counting on from group to group.
  const Buffer<Index> listed_at_;
  Index listed_before_ = 0;
  std::vector<int32_t> columns_, slots_;  // of the present group's entries
  std::vector<float> values_;
};

template <class T>
bool starts_with(const T* array, const std::vector<T>& kept) {
  return kept.empty() || std::memcmp(array, kept.data(), kept.size() * sizeof(T)) == 0;
}

}  // namespace

Tour::Tour(const Context& context, Csr matrix, Index tokens, Index capacity, bool reorder,
           float negligible)
    : places_(round_up(tokens, kGroupRows)), tokens_(tokens), groups_(places_ / kGroupRows) {
  const int32_t* offsets = matrix.row_offsets;
  if (offsets[0] != 0 || offsets[tokens] > std::min(capacity, INT32_MAX - kEntryGroup * tokens) ||
      !std::is_sorted(offsets, offsets + tokens + 1)) {
    throw std::invalid_argument("graph has row offsets out of order or out of range");
  }
  const Buffer<int32_t> renumbered(tokens);
  context.for_ranges(tokens, kLeg, [&](Index first, Index last) {
    std::iota(tokens_.at(first), tokens_.at(last), first);
    if (reorder) walk(matrix, first, last - first, tokens_.at(first));
    for (Index place = first; place < last; ++place) {
      renumbered[tokens_[place]] = place * kColumnScale;
    }
  });

  // Each leg has room for its own entries, and fills it from the start.
  const auto room_before = [&](Index token) { return offsets[token] + kEntryGroup * token; };
  columns_ = Buffer<int32_t>(room_before(tokens));
  values_ = Buffer<float>(kMostValuesPerEntry * room_before(tokens));
  context.share(tokens, kLeg, [&](Ranges& ranges) {
    GroupWriter writer(matrix, tokens, renumbered.data(), negligible);
    ranges.drain([&](Index first, Index last) {
      Index column = room_before(first), value = kMostValuesPerEntry * column, shared = 0;
      for (Index place = first; place < last; place += kGroupRows) {
        RowGroup& group = groups_[place / kGroupRows];
        group =
            writer.write(tokens_.at(place), last - place, columns_.at(column), values_.at(value));
        group.first_column = column, group.first_value = value;
        const Index own = std::accumulate(group.own, group.own + kGroupRows, Index{0});
        column += own + group.shared, value += own + kGroupRows * group.shared;
        shared += group.shared > 0;
      }
      shared_groups_ += shared;
    });
  });
}

const Tour& KeptTour::of(const Context& context, Csr matrix, Index tokens, Index capacity,
                         bool reorder, float negligible) {
  const bool fits = tour_ && reorder == reorder_ && negligible == negligible_ &&
                    Index(row_offsets_.size()) == tokens + 1 && Index(values_.size()) <= capacity;
  if (fits && starts_with(matrix.row_offsets, row_offsets_) &&
      starts_with(matrix.columns, columns_) && starts_with(matrix.values, values_)) {
    return *tour_;
  }
  row_offsets_.clear();  // so that nothing matches if what follows throws
  tour_.emplace(context, matrix, tokens, capacity, reorder, negligible);
  reorder_ = reorder, negligible_ = negligible;
  columns_.assign(matrix.columns, matrix.columns + matrix.row_offsets[tokens]);
  values_.assign(matrix.values, matrix.values + matrix.row_offsets[tokens]);
  row_offsets_.assign(matrix.row_offsets, matrix.row_offsets + tokens + 1);
  return *tour_;
}

}  // namespace maviseg
