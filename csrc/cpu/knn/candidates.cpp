#include "knn/candidates.h"

#include <mutex>

#include "knn/tuning.h"

namespace maviseg {
namespace {

// A list that grows past this is cut.
Index crowded(Index length) { return length + length / 2 + 1; }

// One triangle of tiles, diagonal by diagonal. Tokens close in the image tend to be close in
// features, so the lowest bounds come early.
struct Triangle {
  Index blocks;

  Index count() const { return number(0, blocks); }

  Index number(Index row_block, Index column_block) const {
    const Index diagonal = column_block - row_block;
    return diagonal * (2 * blocks - diagonal + 1) / 2 + row_block;
  }

  std::pair<Index, Index> blocks_of(Index number) const {
    Index diagonal = 0;
    while (number >= blocks - diagonal) number -= blocks - diagonal++;
    return {number, number + diagonal};
  }
};

}  // namespace

Candidates::Candidates(const Context& context, const Sketch& rows, const Sketch& columns,
                       Index length, std::vector<float> ceilings)
    : kernels_(context.kernels),
      whole_(&rows == &columns && rows.count() <= tuning::kMostTokensWhole && ceilings.empty()),
      lists_(rows.count()),
      length_(length),
      capacity_(
          kMaxLanes +
          round_up(std::min(crowded(length) + (whole_ ? 0 : kTile), columns.count()), kMaxLanes)),
      cutoffs_(std::move(ceilings)),
      bounds_(lists_ * capacity_),
      partners_(lists_ * capacity_),
      counts_(lists_, 0) {
  cutoffs_.resize(lists_, INFINITY);
  if (whole_) {
    cut_whole_rows(context, rows);
  } else {
    keep_as_they_come(context, rows, columns);
  }
}

// A small triangle of bounds is stored, so that each row is cut only once.
void Candidates::cut_whole_rows(const Context& context, const Sketch& sketch) {
  const Triangle triangle{sketch.blocks()};
  const Buffer<float> tiles(triangle.count() * kTile * kTile);
  const auto tile_at = [&](Index row_block, Index column_block) {
    return tiles.at(triangle.number(row_block, column_block) * kTile * kTile);
  };
  context.share_in_order(triangle.count(), [&](Ranges& ranges) {
    ranges.drain([&](Index number, Index) {
      const auto [row_block, column_block] = triangle.blocks_of(number);
      sketch.bound_tile(row_block, sketch, column_block, tile_at(row_block, column_block));
    });
  });
  // As many rows at a time as a column's cache line holds.
  const Index stride = sketch.blocks() * kTile + kMaxLanes;
  context.share(lists_, kMaxLanes, [&](Ranges& ranges) {
    const Buffer<float> rows(kMaxLanes * stride);
    ranges.drain([&](Index first, Index last) {
      const Index own = first / kTile, place = first % kTile;
      for (Index block = 0; block <= own; ++block) {
        kernels_.transpose(tile_at(block, own) + place, kTile, kMaxLanes, kTile,
                           rows.at(block * kTile), stride);
      }
      float guess = INFINITY;
      for (Index token = first; token < last; ++token) {
        float* row = rows.at((token - first) * stride);
        for (Index block = own; block < sketch.blocks(); ++block) {
          const float* from = tile_at(own, block) + token % kTile * kTile;
          const Index start = block == own ? token % kTile : 0;
          std::copy(from + start, from + sketch.rows_in(block), row + block * kTile + start);
        }
        // The token before is usually alike, and a close ceiling saves passes over the row.
        for (const float ceiling : {guess, INFINITY}) {
          cutoffs_[token] = kernels_.threshold_for(row, lists_, length_, crowded(length_), ceiling);
          counts_[token] =
              kernels_.keep_below(row, nullptr, 0, lists_, cutoffs_[token],
                                  bounds_.at(token * capacity_), partners_.at(token * capacity_));
          if (counts_[token] >= length_ || ceiling == INFINITY) break;
        }
        guess = tuning::kCeilingOverLastCutoff * cutoffs_[token];
      }
    });
  });
}

void Candidates::keep_as_they_come(const Context& context, const Sketch& rows,
                                   const Sketch& columns) {
  const bool symmetric = &rows == &columns;
  const Triangle triangle{rows.blocks()};
  std::vector<std::mutex> locks(rows.blocks());
  const Index tiles = symmetric ? triangle.count() : rows.blocks() * columns.blocks();
  context.share_in_order(tiles, [&](Ranges& ranges) {
    const Buffer<float> tile(kTile * kTile), strip(8 * kTile);
    ranges.drain([&](Index number, Index) {
      const auto [row_block, column_block] =
          symmetric ? triangle.blocks_of(number)
                    : std::pair(number % rows.blocks(), number / rows.blocks());
      const Index top = row_block * kTile, height = rows.rows_in(row_block);
      const Index left = column_block * kTile, width = columns.rows_in(column_block);
      rows.bound_tile(row_block, columns, column_block, tile.data());
      {
        const std::lock_guard<std::mutex> lock(locks[row_block]);
        for (Index i = 0; i < height; ++i) offer(top + i, tile.at(i * kTile), left, width);
      }
      if (!symmetric) return;
      const std::lock_guard<std::mutex> lock(locks[column_block]);
      for (Index j = 0; j < width; ++j) {
        if (j % 8 == 0) kernels_.transpose(tile.at(j), kTile, 8, kTile, strip.data(), kTile);
        offer(left + j, strip.at(j % 8 * kTile), top, height);
      }
    });
  });
  // A long list's cutoff becomes its bound of rank length + 1, however it fell on the way there.
  context.for_each(lists_, 64, [&](Index place) {
    cut(place, length_ + 1);
    if (const CandidateList list = (*this)[place]; list.count > length_) {
      keep_below(place, *std::max_element(list.bounds, list.bounds + list.count));
    }
  });
}

void Candidates::offer(Index place, const float* offered, Index first_partner, Index count) {
  // Lists are far apart, and tokens come in order: fetch the end of one that is due soon. Only in
  // this block, since another thread may hold the next one's lock and be changing its counts.
  constexpr Index kListsAhead = 12, kPastTheEnd = 4;  // the latter is where the next entries go
  if (const Index due = place + kListsAhead; due < lists_ && due % kTile >= kListsAhead) {
    __builtin_prefetch(bounds_.at(due * capacity_ + counts_[due] + kPastTheEnd), 1);
    __builtin_prefetch(partners_.at(due * capacity_ + counts_[due] + kPastTheEnd), 1);
  }
  const Index end = place * capacity_ + counts_[place];
  counts_[place] += kernels_.keep_below(offered, nullptr, static_cast<int32_t>(first_partner),
                                        count, cutoffs_[place], bounds_.at(end), partners_.at(end));
  if (counts_[place] > crowded(length_)) cut(place, length_ + 1 + length_ / 6);
}

void Candidates::cut(Index place, Index most) {
  const CandidateList list = (*this)[place];
  keep_below(place,
             kernels_.threshold_for(list.bounds, list.count, length_ + 1, most, list.cutoff));
}

void Candidates::keep_below(Index place, float cutoff) {
  float* bounds = bounds_.at(place * capacity_);
  int32_t* partners = partners_.at(place * capacity_);
  counts_[place] =
      kernels_.keep_below(bounds, partners, 0, counts_[place], cutoff, bounds, partners);
  cutoffs_[place] = cutoff;
}

}  // namespace maviseg
