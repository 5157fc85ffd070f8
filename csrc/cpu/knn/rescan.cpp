#include "knn/rescan.h"

#include <mutex>
#include <numeric>
#include <optional>

#include "knn/tuning.h"

namespace maviseg {
namespace {

constexpr Index kTileCohorts = kTile / kCohort;

// The rows or the columns of a tile. A pair is wanted if its bound is under either token's radius.
struct Edge {
  Edge(const Sketch& sketch, Index block, const int32_t* crowd_of)
      : sketch(sketch), block(block), count(sketch.rows_in(block)) {
    for (Index i = 0; i < count; ++i) tokens[i] = sketch.token(block * kTile + i);
    for (Index i = 0; i < count; ++i) crowds[i] = crowd_of[tokens[i]];
    std::fill_n(open, count, 1);
  }

  int32_t lowest_token() const { return *std::min_element(tokens, tokens + count); }
  bool all_in(int32_t crowd) const { return std::count(crowds, crowds + count, crowd) == count; }
  float widest_radius() const { return *std::max_element(radii, radii + count); }

  const Sketch& sketch;
  const Index block, count;
  int32_t tokens[kTile];
  int32_t crowds[kTile] = {};
  int32_t open[kTile] = {};  // whether the token takes part
  float radii[kTile] = {};
};

// What the threads share.
struct Job {
  const Context& context;
  const Rows& rows;
  const Sketch &unsettled, &everyone;
  const int32_t* settled;   // whether each token is
  const int32_t* crowd_of;  // a number of its own for a token in none
  const NeighborLists& earlier;
  Nearest& nearest;
  std::vector<std::mutex> locks;  // for the lists of each block of unsettled tokens
  std::atomic<Index> measured_pairs{0};
};

class TileScanner {
 public:
  explicit TileScanner(Job& job) : job_(job) {}

  void among_unsettled(Index row_block, Index column_block) {
    Edge rows(job_.unsettled, row_block, job_.crowd_of);
    Edge columns(job_.unsettled, column_block, job_.crowd_of);
    if (rows.all_in(rows.crowds[0]) && columns.all_in(rows.crowds[0])) return;
    read_radii(rows, columns);
    read_radii(columns, rows);
    if (const auto pairs = measure(rows, columns)) {
      offer_to_rows(*pairs, rows, columns);
      offer_to_columns(*pairs, rows, columns);
    }
  }

  void against_settled(Index row_block, Index column_block) {
    Edge rows(job_.unsettled, row_block, job_.crowd_of);
    Edge columns(job_.everyone, column_block, job_.crowd_of);
    read_radii(rows, columns);
    std::copy_n(job_.settled + column_block * kTile, columns.count, columns.open);
    if (const auto pairs = measure(rows, columns)) offer_to_rows(*pairs, rows, columns);
  }

 private:
  void read_radii(Edge& edge, const Edge& facing) {
    // Among many duplicates, the lowest indices have soon won.
    const Key best_on_offer = make_key(0.0f, facing.lowest_token());
    const std::lock_guard<std::mutex> lock(job_.locks[edge.block]);
    for (Index i = 0; i < edge.count; ++i) {
      const int32_t token = edge.tokens[i];
      if (job_.nearest.worst(token) <= best_on_offer) continue;
      edge.radii[i] =
          std::min(job_.nearest.search_radius(token), job_.earlier.search_radius(token));
    }
  }

  // Sets `chosen_` and `counts_`.
  void choose_columns(const Edge& rows, const Edge& columns) {
    const bool diagonal = &rows.sketch == &columns.sketch && rows.block == columns.block;
    const bool bounded = diagonal || tiles_unbounded_ == 0;
    if (bounded) {
      rows.sketch.bound_tile(rows.block, columns.sketch, columns.block, bounds_.data());
    } else {
      std::fill_n(bounds_.data(), kTile * kTile, 0.0f), --tiles_unbounded_;
    }
    for (Index first = 0; first < rows.count; first += kCohort) {
      int32_t wanted[kTile] = {};
      for (Index i = first; i < std::min(first + kCohort, rows.count); ++i) {
        const float *bounds = bounds_.at(i * kTile), radius = rows.radii[i];
        for (Index j = 0; j < kTile; ++j) {
          wanted[j] |= ((bounds[j] < radius) | (bounds[j] < columns.radii[j])) &
                       (columns.crowds[j] != rows.crowds[i]);
        }
      }
      Index count = 0;
      for (Index j = 0; j < columns.count; ++j) {
        chosen_[first / kCohort][count] = static_cast<uint8_t>(j);
        count += wanted[j] & columns.open[j];
      }
      counts_[first / kCohort] = count;
    }
    if (bounded && !diagonal) judge_bounds(divide_up(rows.count, kCohort), columns.count);
  }

  // Bounds that rule next to nothing out are done without, for twice as long each time running.
  void judge_bounds(Index cohorts, Index columns) {
    const Index wanted = std::accumulate(counts_, counts_ + cohorts, Index{0});
    useless_bounds_ = wanted > tuning::kUselessBoundsShare * cohorts * columns
                          ? std::min(useless_bounds_ + 1, tuning::kMostDoublings)
                          : 0;
    tiles_unbounded_ = (Index{1} << useless_bounds_) - 1;
  }

  std::optional<Pairs> measure(const Edge& rows, const Edge& columns) {
    if (rows.widest_radius() == 0 && columns.widest_radius() == 0) return {};
    if (std::count(columns.open, columns.open + kTile, 1) == 0) return {};
    choose_columns(rows, columns);

    // Only the tokens in some pair are restored to floats, so the pairs hold places among those.
    int32_t used[2 * kTile], members[kTile] = {}, places[kTile], count = 0;
    const Index cohorts = divide_up(rows.count, kCohort);
    for (Index i = 0; i < cohorts * kCohort; ++i) {
      if (counts_[i / kCohort] == 0) continue;
      members[i] = count, used[count++] = rows.tokens[std::min(i, rows.count - 1)];
    }
    if (count == 0) return {};
    Pairs pairs(counts_, cohorts);
    std::fill_n(places, kTile, -1);
    for (Index cohort = 0; cohort < cohorts; ++cohort) {
      int32_t partners[kTile];
      for (Index i = 0; i < counts_[cohort]; ++i) {
        const Index j = chosen_[cohort][i];
        if (places[j] < 0) places[j] = count, used[count++] = columns.tokens[j];
        partners[i] = places[j];
      }
      pairs.assign(cohort, members + cohort * kCohort, partners);
    }
    pairs.measure_floats(job_.context.alone(), {job_.rows, used, count});
    job_.measured_pairs += pairs.size();
    return pairs;
  }

  void offer_to_rows(const Pairs& pairs, const Edge& rows, const Edge& columns) {
    int32_t partners[kTile];
    const std::lock_guard<std::mutex> lock(job_.locks[rows.block]);
    for (Index i = 0; i < rows.count; ++i) {
      const Index cohort = i / kCohort, count = counts_[cohort];
      for (Index e = 0; e < count; ++e) partners[e] = columns.tokens[chosen_[cohort][e]];
      measured_.reset(kTile);
      measured_.add(pairs.values(pairs.first_entry(cohort)) + i % kCohort, kCohort, partners,
                    count);
      job_.nearest.merge(rows.tokens[i], measured_);
    }
  }

  void offer_to_columns(const Pairs& pairs, const Edge& rows, const Edge& columns) {
    Index passed[kTileCohorts] = {};
    const std::lock_guard<std::mutex> lock(job_.locks[columns.block]);
    for (Index j = 0; j < columns.count; ++j) {
      measured_.reset(kTile);
      for (Index first = 0; first < rows.count; first += kCohort) {
        const Index cohort = first / kCohort;
        if (passed[cohort] == counts_[cohort] || chosen_[cohort][passed[cohort]] != j) continue;
        measured_.add(pairs.values(pairs.first_entry(cohort) + passed[cohort]++), 1,
                      rows.tokens + first, std::min(kCohort, rows.count - first));
      }
      job_.nearest.merge(columns.tokens[j], measured_);
    }
  }

  static_assert(kTile <= 256, "a column's place in its tile is kept in a byte");

  Job& job_;
  Buffer<float> bounds_{kTile * kTile};
  MeasuredPartners measured_;
  uint8_t chosen_[kTileCohorts][kTile];  // for each cohort of rows, the columns that it wants
  Index counts_[kTileCohorts];
  Index useless_bounds_ = 0, tiles_unbounded_ = 0;  // tiles running, and tiles to come
};

}  // namespace

Index rescan(const Context& context, const Tokens& tokens, const Sketch& sketch,
             std::vector<int32_t> unsettled, const Crowds& crowds, const NeighborLists& earlier,
             Nearest& nearest) {
  const Rows& rows = tokens.rows;
  std::vector<int32_t> settled(tokens.searched.data(), tokens.searched.at(rows.count));
  for (const int32_t token : unsettled) settled[token] = 0;
  std::vector<int32_t> crowd_of(rows.count);
  std::iota(crowd_of.begin(), crowd_of.end(), 0);
  for (const auto& crowd : crowds) {
    for (const int32_t token : crowd) crowd_of[token] = crowd[0];
  }
  // Near-duplicates have nearly equal norms, so this gathers them in the same tiles.
  std::stable_sort(unsettled.begin(), unsettled.end(), [&](int32_t a, int32_t b) {
    return rows.roundings[crowd_of[a]].squared_norm < rows.roundings[crowd_of[b]].squared_norm;
  });
  const Sketch waiting(context, {sketch.source(), unsettled.data(), Index(unsettled.size())},
                       tokens.searched.data());
  const Index blocks = waiting.blocks();
  Job job{context, rows,           waiting,
          sketch,  settled.data(), crowd_of.data(),
          earlier, nearest,        std::vector<std::mutex>(blocks)};
  // The likeliest neighbours come first, since every radius that shrinks spares later tiles.
  const Index among = blocks * blocks;
  context.share_in_order(blocks + among + blocks * sketch.blocks(), [&](Ranges& ranges) {
    TileScanner scanner(job);
    ranges.drain([&](Index number, Index) {
      const Index row = number / blocks - 1, column = number % blocks;
      if (row < 0) {
        scanner.among_unsettled(column, column);
      } else if (row < column) {
        scanner.among_unsettled(row, column);
      } else if (row >= blocks) {
        scanner.against_settled(column, row - blocks);
      }
    });
  });
  return job.measured_pairs;
}

}  // namespace maviseg
