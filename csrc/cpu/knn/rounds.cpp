#include "knn/rounds.h"

#include "knn/sweeps.h"
#include "knn/tuning.h"
#include "runtime/buckets.h"

namespace maviseg {
namespace {

constexpr Index kGrain = 64;

// A pair belongs to the earlier of its tokens' cohorts, so it is measured once.
void offer_to_both(const Context& context, const Cohorts& cohorts, const Pairs& pairs, Index tokens,
                   NeighborLists& neighbor_lists) {
  // For each token, the other cohorts that measured it, and where in their lists.
  const Buckets listings(context, tokens, cohorts.count(), [&](Index first, Index last, auto send) {
    for (int32_t cohort = first; cohort < last; ++cohort) {
      const int32_t* partners = pairs.partners(cohort);
      for (int32_t i = 0, count = pairs.count(cohort); i < count; ++i) {
        if (cohorts.of(partners[i]) != cohort) send(partners[i], make_key(cohort, i));
      }
    }
  });
  context.share(cohorts.count(), kGrain / kCohort, [&](Ranges& ranges) {
    MeasuredPartners measured;
    ranges.drain([&](Index first, Index last) {
      for (Index cohort = first; cohort < last; ++cohort) {
        for (Index place = 0; place < cohorts.size(cohort); ++place) {
          const int32_t token = cohorts.members(cohort)[place];
          measured.reset(neighbor_lists.slots() + pairs.count(cohort) +
                         kCohort * listings.count(token));
          measured.add(pairs.values(pairs.first_entry(cohort)) + place, kCohort,
                       pairs.partners(cohort), pairs.count(cohort));
          // Any members come first in the list. Nobody is their own partner.
          for (Index i = 0; i < std::min(kCohort, measured.count); ++i) {
            if (measured.partners[i] == token) measured.values[i] = INFINITY;
          }
          // These cohorts come before another, so they are full.
          listings.for_each(token, [&](Key key) {
            const int32_t other = high_half<int32_t>(key);
            measured.add(pairs.values(pairs.first_entry(other) + low_half<int32_t>(key)), 1,
                         cohorts.members(other), kCohort);
          });
          neighbor_lists.merge(token, measured);
        }
      }
    });
  });
}

void run_round(const Context& context, const Cohorts& cohorts, Pairs pairs,
               NeighborLists& neighbor_lists, Progress& progress) {
  Stopwatch stopwatch;
  neighbor_lists.measure(pairs);
  progress.measuring_seconds += stopwatch.lap();
  progress.measured_pairs += pairs.size();
  offer_to_both(context, cohorts, pairs, progress.thresholds.size(), neighbor_lists);
}

// What the bounds to a sample suggest.
struct Survey {
  std::vector<float> cutoffs;  // 0 among a crowd that no bound tells apart
  std::vector<int32_t> order;  // of the searched tokens, with like ones together
};

Survey survey(const Context& context, const Tokens& tokens, const Rows& embedding, Index batch) {
  const Kernels& kernels = context.kernels;
  const bool* searched = tokens.searched.data();
  const Index count = std::count(searched, searched + embedding.count, true);
  const Index rank = std::min(tuning::kCutoffRank, batch);
  const std::vector<int32_t> chosen = sample_tokens(tokens, divide_up(rank * count, batch));
  const Index sampled = chosen.size();
  const Index landmarks = std::min(divide_up(count, tuning::kTokensPerLandmark), sampled);
  Survey survey{std::vector<float>(embedding.count), {}};
  if (count == 0) return survey;

  const Sketch all(context, Selection(embedding), searched);
  const Sketch sample(context, {embedding, chosen.data(), sampled}, searched);
  const Buffer<int32_t> nearest(embedding.count);
  all.for_each_row(context, sample, [&](Index token, const float* bounds) {
    if (!searched[token]) return;
    survey.cutoffs[token] = kernels.threshold_for(bounds, sampled, rank, rank + 1, INFINITY);
    Key best = make_key(INFINITY, 0);
    for (int32_t i = 0; i < landmarks; ++i) best = std::min(best, make_key(bounds[i], i));
    nearest[token] = low_half<int32_t>(best);
  });
  const Buckets cells(context.alone(), landmarks, embedding.count,
                      [&](Index first, Index last, auto send) {
                        for (Index token = first; token < last; ++token) {
                          if (searched[token]) send(nearest[token], token);
                        }
                      });
  for (Index landmark = 0; landmark < landmarks; ++landmark) {
    cells.for_each(landmark, [&](Key token) { survey.order.push_back(token); });
  }
  return survey;
}

// Lowers each of these tokens' cutoffs until no more than `most` partners lie under it.
void limit(const Context& context, const Sketch& some, const Sketch& all, Index most,
           std::vector<float>& cutoffs) {
  some.for_each_row(context, all, [&](Index place, const float* bounds) {
    float& cutoff = cutoffs[some.token(place)];
    const float lower = context.kernels.threshold_for(bounds, all.count(), most / 2, most, cutoff);
    // It stays clear of a tie, or the sweep's slack would take in all who share it.
    if (lower < cutoff) cutoff = lower * (1 - 0x1p-10f);
  });
}

}  // namespace

Progress measure_in_rounds(const Context& context, const Tokens& tokens, const Rows& embedding,
                           Index first_batch, NeighborLists& neighbor_lists) {
  const bool* searched = tokens.searched.data();
  Progress progress{std::vector<float>(embedding.count)};
  auto [cutoffs, order] = survey(context, tokens, embedding, first_batch);
  if (order.empty()) return progress;
  const Cohorts cohorts(context,
                        Sketch(context, {embedding, order.data(), Index(order.size())}, searched));
  const Sketch sketch(context, cohorts.among(embedding), searched);
  Sweeps sweeps(context, sketch, cohorts);
  const auto cover = [&](std::vector<float>& wanted) {
    Stopwatch stopwatch;
    const Index most = tuning::kMostBatches * first_batch;
    const auto sweep = [&] { return sweeps.run(wanted, most * sketch.count()); };
    std::optional<Pairs> pairs = sweep();
    if (!pairs) limit(context, sketch, sketch, most, wanted), pairs = sweep();
    progress.sweeping_seconds += stopwatch.lap();
    if (!pairs) return;
    run_round(context, cohorts, std::move(*pairs), neighbor_lists, progress);
    for (size_t token = 0; token < wanted.size(); ++token) {
      progress.thresholds[token] = std::max(progress.thresholds[token], wanted[token]);
    }
  };
  cover(cutoffs);

  std::vector<int32_t> unbounded;  // still short of neighbours, and so with no radius
  for (const int32_t token : order) {
    // A crowd is left to the rescan.
    cutoffs[token] = cutoffs[token] > 0 ? neighbor_lists.search_radius(token) : 0;
    if (cutoffs[token] == INFINITY) unbounded.push_back(token);
  }
  if (!unbounded.empty()) {
    const Sketch some(context, {embedding, unbounded.data(), Index(unbounded.size())}, searched);
    limit(context, some, sketch, tuning::kBatchesUnbounded * first_batch, cutoffs);
  }
  cover(cutoffs);
  return progress;
}

Progress measure_shortlists(const Context& context, const Tokens& tokens,
                            const Shortlists& shortlists, std::vector<float> cutoffs,
                            NeighborLists& neighbor_lists) {
  const Index count = tokens.rows.count;
  const Cohorts cohorts(tokens, shortlists);
  const Buckets requests(context, cohorts.count(), count, [&](Index first, Index last, auto send) {
    for (int32_t token = first; token < last; ++token) {
      const auto [bounds, partners, listed] = shortlists[token];
      for (Index i = 0; i < listed; ++i) {
        const Key key = std::min(make_key(cohorts.of(token), partners[i]),
                                 make_key(cohorts.of(partners[i]), token));
        send(high_half<int32_t>(key), key);
      }
    }
  });
  std::vector<std::vector<int32_t>> lists(cohorts.count());
  context.share(cohorts.count(), kGrain, [&](Ranges& ranges) {
    const Buffer<int32_t> listed_for(count, -1), distinct(count + 1);
    ranges.drain([&](Index first, Index last) {
      for (int32_t cohort = first; cohort < last; ++cohort) {
        int32_t* end = distinct.data();
        const auto add = [&](int32_t partner) {
          *end = partner;
          end += std::exchange(listed_for[partner], cohort) != cohort;
        };
        std::for_each_n(cohorts.members(cohort), kCohort, add);
        requests.for_each(cohort, [&](Key key) { add(low_half<int32_t>(key)); });
        lists[cohort].assign(distinct.data(), end);
      }
    });
  });
  Progress progress{std::move(cutoffs)};
  for (Index token = 0; token < count; ++token) {
    const float covered = shortlists.overflowed(token) ? 0 : shortlists.search_radius(token);
    progress.thresholds[token] = std::min(progress.thresholds[token], covered);
  }
  run_round(context, cohorts, cohorts.pairs_with(context, lists), neighbor_lists, progress);
  return progress;
}

}  // namespace maviseg
