#include "knn/rescan.h"

#include <cmath>
#include <mutex>
#include <optional>

#include "knn/pairs.h"

namespace maviseg {
namespace {

constexpr Index kTileCohorts = kTile / kCohort;

// The rows or the columns of a tile. A pair is wanted if its bound is under either token's radius,
// and under neither's threshold.
struct Edge {
  Edge(const Sketch& sketch, Index block) : count(sketch.rows_in(block)) {
    for (Index i = 0; i < kTile; ++i)
      tokens[i] = sketch.token(block * kTile + std::min(i, count - 1));
    std::fill_n(thresholds, kTile, INFINITY);
  }

  int32_t lowest_token() const { return *std::min_element(tokens, tokens + kTile); }
  float lowest_threshold() const { return *std::min_element(thresholds, thresholds + kTile); }
  float widest_radius() const { return *std::max_element(radii, radii + kTile); }

  const Index count;
  int32_t tokens[kTile];
  float thresholds[kTile], radii[kTile] = {};
};

// What the threads share.
struct Job {
  const Context& context;
  const Points& points;
  const Sketch &unsettled, &everyone;
  const float *thresholds, *settled_thresholds;
  Nearest& nearest;
  std::vector<std::mutex> locks;  // for the lists of each block of unsettled tokens
  std::atomic<Index> measured_pairs{0};
};

class TileScanner {
 public:
  explicit TileScanner(Job& job) : job_(job) {}

  void among_unsettled(Index row_block, Index column_block) {
    Edge rows(job_.unsettled, row_block), columns(job_.unsettled, column_block);
    read_progress(rows, row_block, columns);
    read_progress(columns, column_block, rows);
    if (const auto pairs = measure(rows, row_block, job_.unsettled, columns, column_block)) {
      offer_to_rows(*pairs, rows, row_block);
      offer_to_columns(*pairs, rows, columns, column_block);
    }
  }

  void against_settled(Index row_block, Index column_block) {
    Edge rows(job_.unsettled, row_block), columns(job_.everyone, column_block);
    read_progress(rows, row_block, columns);
    std::copy_n(job_.settled_thresholds + column_block * kTile, columns.count, columns.thresholds);
    if (const auto pairs = measure(rows, row_block, job_.everyone, columns, column_block)) {
      offer_to_rows(*pairs, rows, row_block);
    }
  }

 private:
  void read_progress(Edge& edge, Index block, const Edge& facing) {
    // Among many duplicates, the lowest indices have soon won.
    const Key best_on_offer = make_key(0.0f, facing.lowest_token());
    const std::lock_guard<std::mutex> lock(job_.locks[block]);
    for (Index i = 0; i < edge.count; ++i) {
      const int32_t token = edge.tokens[i];
      edge.thresholds[i] = job_.thresholds[token];
      if (best_on_offer < job_.nearest.worst(token))
        edge.radii[i] = job_.nearest.search_radius(token);
    }
  }

  std::optional<Pairs> measure(const Edge& rows, Index row_block, const Sketch& sketch,
                               const Edge& columns, Index column_block) {
    if (std::max(rows.lowest_threshold(), columns.lowest_threshold()) >=
        std::max(rows.widest_radius(), columns.widest_radius())) {
      return {};
    }
    bounds_.compute(job_.unsettled, row_block, sketch, column_block);
    const Index cohorts = divide_up(rows.count, kCohort);
    for (Index cohort = 0; cohort < cohorts; ++cohort) {
      int32_t wanted[kTile] = {};
      for (Index i = cohort * kCohort; i < std::min((cohort + 1) * kCohort, rows.count); ++i) {
        const float *bounds = bounds_.row(i), threshold = rows.thresholds[i],
                    radius = rows.radii[i];
        for (Index j = 0; j < kTile; ++j) {
          wanted[j] |= (bounds[j] >= threshold) & (bounds[j] >= columns.thresholds[j]) &
                       ((bounds[j] < radius) | (bounds[j] < columns.radii[j]));
        }
      }
      Index count = 0;
      for (Index j = 0; j < columns.count; ++j) {
        chosen_[cohort][count] = static_cast<uint8_t>(j);
        count += wanted[j];
      }
      counts_[cohort] = count;
    }
    Pairs pairs(rows.tokens, counts_, cohorts);
    if (pairs.size() == 0) return {};
    for (Index cohort = 0; cohort < cohorts; ++cohort) {
      int32_t partners[kTile];
      for (Index i = 0; i < counts_[cohort]; ++i) partners[i] = columns.tokens[chosen_[cohort][i]];
      pairs.assign(cohort, partners);
    }
    pairs.measure(job_.context.alone(), job_.points);
    job_.measured_pairs += pairs.size();
    return pairs;
  }

  void offer_to_rows(const Pairs& pairs, const Edge& rows, Index block) {
    const std::lock_guard<std::mutex> lock(job_.locks[block]);
    for (Index i = 0; i < rows.count; ++i) {
      const Index cohort = i / kCohort;
      offers_.reset(kTile);
      offers_.add(pairs.distances(pairs.first_entry(cohort)) + i % kCohort, kCohort,
                  pairs.partners(cohort), pairs.count(cohort));
      job_.nearest.merge(rows.tokens[i], offers_, true);
    }
  }

  void offer_to_columns(const Pairs& pairs, const Edge& rows, const Edge& columns, Index block) {
    Index passed[kTileCohorts] = {};
    const std::lock_guard<std::mutex> lock(job_.locks[block]);
    for (Index j = 0; j < columns.count; ++j) {
      offers_.reset(kTile);
      for (Index first = 0; first < rows.count; first += kCohort) {
        const Index cohort = first / kCohort;
        if (passed[cohort] == counts_[cohort] || chosen_[cohort][passed[cohort]] != j) continue;
        offers_.add(pairs.distances(pairs.first_entry(cohort) + passed[cohort]++), 1,
                    rows.tokens + first, std::min(kCohort, rows.count - first));
      }
      job_.nearest.merge(columns.tokens[j], offers_, true);
    }
  }

  static_assert(kTile <= 256, "a column's place in its tile is kept in a byte");

  Job& job_;
  BoundTile bounds_;
  Offers offers_;
  uint8_t chosen_[kTileCohorts][kTile];  // for each cohort of rows, the columns that it wants
  Index counts_[kTileCohorts];
};

}  // namespace

RescanReport rescan(const Context& context, const Tokens& tokens, const Embedding& embedding,
                    const Sketch& sketch, const float* thresholds, Nearest& nearest) {
  const Points& points = tokens.points;
  std::vector<int32_t> waiting;
  std::vector<float> settled_thresholds(thresholds, thresholds + points.count);
  for (int32_t token = 0; token < points.count; ++token) {
    if (thresholds[token] < nearest.search_radius(token)) {
      waiting.push_back(token);
      settled_thresholds[token] = INFINITY;
    }
    if (!tokens.nonzero[token]) settled_thresholds[token] = INFINITY;
  }
  const Index count = waiting.size();
  if (count == 0) return {};
  // Near-duplicates have nearly equal norms, so this gathers them in the same tiles.
  std::stable_sort(waiting.begin(), waiting.end(), [&](int32_t a, int32_t b) {
    return points.squared_norms[a] < points.squared_norms[b];
  });
  const Sketch unsettled(context, tokens, embedding, std::move(waiting));
  const Index blocks = unsettled.blocks();
  Job job{context,    points,
          unsettled,  sketch,
          thresholds, settled_thresholds.data(),
          nearest,    std::vector<std::mutex>(blocks)};
  const auto for_tiles = [&](Index tiles, auto scan) {
    context.share(tiles, 1, [&](Ranges& ranges) {
      TileScanner scanner(job);
      ranges.drain([&](Index number, Index) { scan(scanner, number); });
    });
  };
  // The likeliest neighbours come first, since every radius that shrinks spares later tiles.
  for_tiles(blocks,
            [](TileScanner& scanner, Index block) { scanner.among_unsettled(block, block); });
  for_tiles(blocks * blocks, [&](TileScanner& scanner, Index number) {
    if (number / blocks < number % blocks)
      scanner.among_unsettled(number / blocks, number % blocks);
  });
  for_tiles(blocks * sketch.blocks(), [&](TileScanner& scanner, Index number) {
    scanner.against_settled(number % blocks, number / blocks);
  });
  return {count, job.measured_pairs};
}

}  // namespace maviseg
