#include "knn/knn.h"

#include "knn/candidates.h"
#include "knn/nearest.h"
#include "knn/pairs.h"
#include "runtime/buckets.h"
#include "runtime/stopwatch.h"

namespace maviseg {
namespace {

constexpr Index kGrain = 64;

// The refinement step of a filter-and-refine search. Two numbers describe a token's progress:
//
// - its search radius is the distance to the last of the neighbours found so far;
// - its threshold says how far its candidates have been worked through. A pair has been measured,
//   and offered to both of its tokens, exactly when its lower bound is under either's threshold.
//
// A token is settled once its threshold reaches its search radius, because then no unmeasured
// partner can enter its list.
class Search {
 public:
  Search(const Context& context, const Tokens& tokens, Index neighbors)
      : context_(context),
        tokens_(tokens),
        count_(tokens.points.count),
        neighbors_(neighbors),
        nearest_(context.kernels, count_, neighbors),
        thresholds_(count_, 0) {}

  // Zero rows lie at distance 1 from all others, so only the first few can be anyone's
  // neighbours.
  void offer_zero_rows() {
    std::vector<int32_t> zero_rows;
    for (int32_t token = 0; token < count_ && Index(zero_rows.size()) < neighbors_; ++token) {
      if (!tokens_.nonzero[token]) zero_rows.push_back(token);
    }
    if (zero_rows.empty()) return;
    context_.for_ranges(count_, kGrain, [&](Index first, Index last) {
      std::vector<Key> scratch;
      for (Index token = first; token < last; ++token) {
        nearest_.merge(token, neighbors_ + 1, scratch, [&](auto offer) {
          if (tokens_.nonzero[token]) {
            for (const int32_t other : zero_rows) offer(make_key(1.0f, other));
          } else {
            for (int32_t other = 0; other <= neighbors_; ++other) {
              if (other != token) offer(make_key(1.0f, other));
            }
          }
        });
      }
    });
  }

  // Raises each threshold to cover about `batch` candidates, or as many as could matter if fewer.
  void measure_round(const Candidates& candidates, Index batch) {
    Buffer<float> raised(count_);
    context_.for_each(count_, kGrain, [&](Index token) {
      const float threshold =
          context_.kernels.threshold_for(candidates.bounds(token), candidates.count(token), batch,
                                         batch + batch / 16, candidates.cutoff(token));
      raised[token] = std::max(thresholds_[token], std::min(threshold, search_radius(token)));
    });
    Pairs pairs = newly_covered(candidates, raised);
    thresholds_ = std::move(raised);
    Stopwatch stopwatch;
    pairs.measure(context_, tokens_.points);
    measuring_seconds += stopwatch.lap();
    measured_pairs += pairs.size();
    offer_to_both(pairs, candidates.capacity());
  }

  // Tokens whose list of candidates ran out go through all of their bounds again.
  Index rescan_unsettled(const Sketch& sketch) {
    std::vector<int32_t> unsettled;
    for (int32_t token = 0; token < count_; ++token) {
      if (thresholds_[token] < search_radius(token)) unsettled.push_back(token);
    }
    const Index total = unsettled.size();
    if (total == 0) return 0;
    const Index grain = std::min(divide_up(total, context_.threads), kTile);
    context_.for_ranges(total, grain, [&](Index first, Index last) {
      rescan(sketch, unsettled.data() + first, last - first);
    });
    return total;
  }

  void write(float* distances, int64_t* indices) const {
    context_.for_each(count_, 4 * kGrain, [&](Index token) {
      for (Index i = 0; i < neighbors_; ++i) {
        const Key key = i + 1 < neighbors_ ? nearest_.keys(token)[i] : last_neighbor(token);
        distances[token * neighbors_ + i] = high_half<float>(key);
        indices[token * neighbors_ + i] = low_half<int32_t>(key);
      }
    });
  }

  std::atomic<Index> measured_pairs{0};
  double measuring_seconds = 0;

 private:
  // A Euclidean distance beyond which a partner can't even tie with the token's worst neighbour,
  // allowing for the rounding of measured distances.
  float search_radius(Index token) const {
    if (!tokens_.nonzero[token]) return 0;
    const float worst = high_half<float>(nearest_.worst(token));
    return std::sqrt(2 * worst) * (1 + tokens_.points.sum_error()) + 1e-15f;
  }

  // Only the last place decides whether an edge exists, and floats near 1 are 6e-8 apart, so a
  // near tie for it is settled in double. Any such rival lies in the search radius, under every
  // plan.
  Key last_neighbor(Index token) const {
    const Key worst = nearest_.worst(token), rival = nearest_.runner_up(token);
    const int32_t a = low_half<int32_t>(worst), b = low_half<int32_t>(rival);
    const bool near_tie = high_half<float>(rival) < high_half<float>(worst) * (1 + 0x1p-21f);
    if (!near_tie || !tokens_.nonzero[token] || !tokens_.nonzero[a] || !tokens_.nonzero[b])
      return worst;
    return clearly_nearer(tokens_, token, b, a) ? rival : worst;
  }

  // A pair that both tokens want is owned by the lower one, so it is measured once.
  Pairs newly_covered(const Candidates& candidates, const Buffer<float>& raised) const {
    const Index capacity = candidates.capacity();
    Buffer<Index> counts(count_);
    std::vector<std::vector<int32_t>> chosen(divide_up(count_, kGrain));
    context_.for_ranges(count_, kGrain, [&](Index first, Index last) {
      Buffer<float> bounds(capacity);
      Buffer<int32_t> partners(capacity);
      std::vector<int32_t> range_partners;
      for (Index token = first; token < last; ++token) {
        const Index covered =
            raised[token] == thresholds_[token]
                ? 0
                : context_.kernels.keep_below(candidates.bounds(token), candidates.partners(token),
                                              0, candidates.count(token), raised[token],
                                              bounds.data(), partners.data());
        Index owned = 0;
        for (Index i = 0; i < covered; ++i) {
          const int32_t partner = partners[i];
          const bool fresh = bounds[i] >= std::max(thresholds_[token], thresholds_[partner]);
          partners[owned] = partner;
          owned += fresh & ((token < partner) | (bounds[i] >= raised[partner]));
        }
        counts[token] = owned;
        range_partners.insert(range_partners.end(), partners.data(), partners.at(owned));
      }
      chosen[first / kGrain] = std::move(range_partners);
    });
    Pairs pairs(counts.data(), count_);
    context_.for_ranges(count_, kGrain, [&](Index first, Index last) {
      const int32_t* partners = chosen[first / kGrain].data();
      for (Index token = first; token < last; partners += counts[token++]) {
        pairs.assign(token, static_cast<int32_t>(token), partners, counts[token]);
      }
    });
    return pairs;
  }

  void offer_to_both(const Pairs& pairs, Index most_owned) {
    const Buckets buckets(context_, count_, count_, [&](Index first, Index last, auto send) {
      for (int32_t token = first; token < last; ++token) {
        pairs.visit(token, [&](int32_t partner, float d) { send(partner, make_key(d, token)); });
      }
    });
    context_.for_ranges(count_, kGrain, [&](Index first, Index last) {
      std::vector<Key> scratch;
      for (Index token = first; token < last; ++token) {
        const Index received = buckets.end(token) - buckets.begin(token);
        nearest_.merge(token, most_owned + received, scratch, [&](auto offer) {
          pairs.visit(token, [&](int32_t partner, float d) { offer(make_key(d, partner)); });
          std::for_each(buckets.begin(token), buckets.end(token), offer);
        });
      }
    });
  }

  // Works through the columns in order and measures whenever a list fills, so memory stays
  // bounded even if every pair survives.
  void rescan(const Sketch& sketch, const int32_t* owners, Index rows) {
    const Context alone = context_.alone();
    const Index capacity = 2 * kTile;
    Sketch::Tile tile(sketch);
    tile.choose_rows(owners, rows);
    Buffer<int32_t> waiting(rows * capacity), partners(kTile + kMaxLanes);
    Buffer<float> bounds(kTile + kMaxLanes);
    Buffer<Index> counts(rows, 0);
    std::vector<Key> scratch;
    for (Index block = 0; block < sketch.blocks(); ++block) {
      const int32_t first_column = static_cast<int32_t>(block * kTile);
      tile.compute_chosen(block);
      bool flush = block + 1 == sketch.blocks();
      for (Index i = 0; i < rows; ++i) {
        const int32_t token = owners[i];
        // Among many duplicates the lowest indices have already won.
        if (nearest_.worst(token) < make_key(0.0f, first_column)) continue;
        const Index found =
            context_.kernels.keep_below(tile.row(i), nullptr, first_column, kTile,
                                        search_radius(token), bounds.data(), partners.data());
        for (Index j = 0; j < found; ++j) {
          if (partners[j] != token &&
              bounds[j] >= std::max(thresholds_[token], thresholds_[partners[j]])) {
            waiting[i * capacity + counts[i]++] = partners[j];
          }
        }
        flush |= counts[i] > capacity - kTile;
      }
      if (!flush) continue;
      Pairs pairs(counts.data(), rows);
      for (Index i = 0; i < rows; ++i)
        pairs.assign(i, owners[i], waiting.at(i * capacity), counts[i]);
      pairs.measure(alone, tokens_.points);
      measured_pairs += pairs.size();
      for (Index i = 0; i < rows; ++i) {
        nearest_.merge(owners[i], std::exchange(counts[i], 0), scratch, [&](auto offer) {
          pairs.visit(i, [&](int32_t partner, float d) { offer(make_key(d, partner)); });
        });
      }
    }
  }

  const Context& context_;
  const Tokens& tokens_;
  const Index count_, neighbors_;
  Nearest nearest_;
  Buffer<float> thresholds_;
};

}  // namespace

KnnReport knn(const Context& context, const Tokens& tokens, Index neighbors, Index basis_size,
              float* distances, int64_t* indices) {
  KnnReport report;
  Stopwatch stopwatch;
  const Plan plan = make_plan(context, tokens, neighbors, basis_size);
  report.seconds.emplace_back("plan", stopwatch.lap());
  const Sketch sketch(context, tokens, plan.basis);
  report.seconds.emplace_back("sketch", stopwatch.lap());
  const Candidates candidates(context, sketch, tokens.points.count, plan.list_length);
  report.seconds.emplace_back("sweep", stopwatch.lap());

  Search search(context, tokens, neighbors);
  search.offer_zero_rows();
  // The first round finds a near-final search_radius; the second measures what still lies within
  // it.
  search.measure_round(candidates, plan.first_batch);
  search.measure_round(candidates, candidates.capacity());
  report.seconds.emplace_back("measure", search.measuring_seconds);
  report.seconds.emplace_back("select", stopwatch.lap() - search.measuring_seconds);
  report.rescanned_tokens = search.rescan_unsettled(sketch);
  search.write(distances, indices);
  report.seconds.emplace_back("rescan", stopwatch.lap());

  report.basis_size = plan.basis.size;
  report.measured_pairs = search.measured_pairs;
  return report;
}

}  // namespace maviseg
