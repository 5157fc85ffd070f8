#include "knn/candidates.h"

#include <mutex>

#include "knn/tuning.h"

namespace maviseg {
namespace {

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

// A small triangle of bounds is stored, so that each row is gone through about once.
std::vector<float> offer_whole_rows(const Context& context, const Sketch& sketch,
                                    Shortlists& shortlists) {
  const Kernels& kernels = context.kernels;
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

  std::vector<float> cutoffs(sketch.count());
  const Index stride = sketch.blocks() * kTile + kMaxLanes;
  context.share(sketch.count(), 4 * kMaxLanes, [&](Ranges& ranges) {
    // What lies left of the diagonal, for as many rows as a column's cache line holds.
    const Buffer<float> mirrored(kMaxLanes * stride);
    MeasuredPartners found;
    const auto offer = [&](Index token, float cutoff) {
      const auto keep = [&](const float* bounds, Index first, Index count) {
        found.count += kernels.keep_below(bounds, nullptr, first, count, cutoff,
                                          found.values.data() + found.count,
                                          found.partners.data() + found.count);
      };
      const Index own = token / kTile, start = token - token % kMaxLanes;
      found.reset(sketch.count() + shortlists.slots());
      keep(mirrored.at(token % kMaxLanes * stride), 0, start + kMaxLanes);
      for (Index block = own; block < sketch.blocks(); ++block) {
        const Index skipped = block == own ? start % kTile : 0;
        keep(tile_at(own, block) + token % kTile * kTile + skipped, block * kTile + skipped,
             sketch.rows_in(block) - skipped);
      }
      shortlists.clear(token);
      shortlists.merge(token, found);
      cutoffs[token] = cutoff;
    };
    ranges.drain([&](Index first, Index last) {
      float guess = INFINITY;
      for (Index token = first; token < last; ++token) {
        for (Index block = 0; token % kMaxLanes == 0 && block <= token / kTile; ++block) {
          const Index rows = std::min(kTile, token + kMaxLanes - block * kTile);
          kernels.transpose(tile_at(block, token / kTile) + token % kTile, rows, kMaxLanes, kTile,
                            mirrored.at(block * kTile), stride);
        }
        // The token before is usually alike, and a close cutoff leaves little to select from.
        for (const float cutoff : {guess, tuning::kCutoffOverRadius * guess, INFINITY}) {
          offer(token, cutoff);
          if (shortlists.search_radius(token) <= cutoff) break;
        }
        guess = tuning::kCutoffOverRadius * shortlists.search_radius(token);
      }
    });
  });
  return cutoffs;
}

// Lists that are cut back as they grow. Each holds exactly the partners whose bound is below its
// cutoff, in an order that depends on the threads.
class GrowingLists {
 public:
  GrowingLists(const Kernels& kernels, Index tokens, Index length)
      : cutoffs(tokens, INFINITY),
        kernels_(kernels),
        length_(length),
        crowded_(length + length / 2 + 1),
        capacity_(kMaxLanes + round_up(std::min(crowded_ + kTile, tokens), kMaxLanes)),
        bounds_(tokens * capacity_),
        partners_(tokens * capacity_),
        counts_(tokens, 0) {}

  void offer(Index token, const float* offered, Index first_partner, Index count) {
    // Lists are far apart, and tokens come in order: fetch the end of one that is due soon. Only in
    // this block, since another thread may hold the next one's lock and be changing its counts.
    constexpr Index kListsAhead = 12, kPastTheEnd = 4;  // the latter is where the next entries go
    const Index due = token + kListsAhead;
    if (due < Index(cutoffs.size()) && due % kTile >= kListsAhead) {
      __builtin_prefetch(bounds_.at(due * capacity_ + counts_[due] + kPastTheEnd), 1);
      __builtin_prefetch(partners_.at(due * capacity_ + counts_[due] + kPastTheEnd), 1);
    }
    const Index end = token * capacity_ + counts_[token];
    counts_[token] += kernels_.keep_below(offered, nullptr, first_partner, count, cutoffs[token],
                                          bounds_.at(end), partners_.at(end));
    if (counts_[token] > crowded_) cut(token, length_ + 1 + length_ / 6);
  }

  // A long list's cutoff becomes its bound of rank length + 1, however it fell on the way there.
  void finish(Index token, MeasuredPartners& found) {
    const float* bounds = bounds_.at(token * capacity_);
    cut(token, length_ + 1);
    if (counts_[token] > length_)
      keep_below(token, *std::max_element(bounds, bounds + counts_[token]));
    found.reset(counts_[token]);
    found.add(bounds, 1, partners_.at(token * capacity_), counts_[token]);
  }

  std::vector<float> cutoffs;

 private:
  void cut(Index token, Index most) {
    keep_below(token, kernels_.threshold_for(bounds_.at(token * capacity_), counts_[token],
                                             length_ + 1, most, cutoffs[token]));
  }

  void keep_below(Index token, float cutoff) {
    float* bounds = bounds_.at(token * capacity_);
    int32_t* partners = partners_.at(token * capacity_);
    counts_[token] =
        kernels_.keep_below(bounds, partners, 0, counts_[token], cutoff, bounds, partners);
    cutoffs[token] = cutoff;
  }

  const Kernels& kernels_;
  const Index length_, crowded_, capacity_;
  Buffer<float> bounds_;
  Buffer<int32_t> partners_, counts_;
};

std::vector<float> offer_as_they_come(const Context& context, const Sketch& sketch,
                                      Shortlists& shortlists) {
  GrowingLists lists(context.kernels, sketch.count(), shortlists.slots());
  // Outwards from the diagonal, where the likeliest neighbours are. The tiles of a run share their
  // rows, which then stay in the cache.
  constexpr Index kTilesInARun = 4;
  const Index blocks = sketch.blocks();
  std::vector<std::mutex> locks(blocks);
  context.share_in_order(divide_up(blocks, kTilesInARun) * blocks, [&](Ranges& ranges) {
    const Buffer<float> tile(kTile * kTile), strip(8 * kTile);
    const auto offer_tile = [&](Index row_block, Index column_block) {
      const Index top = row_block * kTile, height = sketch.rows_in(row_block);
      const Index left = column_block * kTile, width = sketch.rows_in(column_block);
      sketch.bound_tile(row_block, sketch, column_block, tile.data());
      {
        const std::lock_guard<std::mutex> lock(locks[row_block]);
        for (Index i = 0; i < height; ++i) lists.offer(top + i, tile.at(i * kTile), left, width);
      }
      const std::lock_guard<std::mutex> lock(locks[column_block]);
      for (Index j = 0; j < width; ++j) {
        if (j % 8 == 0) context.kernels.transpose(tile.at(j), kTile, 8, kTile, strip.data(), kTile);
        lists.offer(left + j, strip.at(j % 8 * kTile), top, height);
      }
    };
    ranges.drain([&](Index run, Index) {
      const Index row_block = run % blocks, first = row_block + run / blocks * kTilesInARun;
      for (Index block = first; block < std::min(first + kTilesInARun, blocks); ++block) {
        offer_tile(row_block, block);
      }
    });
  });
  context.share(sketch.count(), 64, [&](Ranges& ranges) {
    MeasuredPartners found;
    ranges.drain([&](Index first, Index last) {
      for (Index token = first; token < last; ++token) {
        lists.finish(token, found);
        shortlists.merge(token, found);
      }
    });
  });
  return std::move(lists.cutoffs);
}

}  // namespace

std::vector<float> offer_candidates(const Context& context, const Sketch& sketch,
                                    Shortlists& shortlists) {
  const bool small = sketch.count() <= tuning::kMostTokensWhole;
  return (small ? offer_whole_rows : offer_as_they_come)(context, sketch, shortlists);
}

}  // namespace maviseg
