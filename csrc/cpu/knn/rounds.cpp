#include "knn/rounds.h"

#include <deque>

#include "knn/cohorts.h"
#include "knn/tuning.h"
#include "runtime/buckets.h"

namespace maviseg {
namespace {

constexpr Index kGrain = 64;

class Rounds {
 public:
  Rounds(const Context& context, const Tokens& tokens, const Candidates& candidates,
         NeighborLists& neighbor_lists)
      : progress{std::vector<float>(tokens.rows.count)},
        context_(context),
        tokens_(tokens),
        neighbor_lists_(neighbor_lists),
        cohorts_(tokens, candidates),
        count_(tokens.rows.count) {
    for (Index token = 0; token < count_; ++token) lists_.push_back(candidates[token]);
  }

  // `earlier` is null in the first round.
  Pairs run(Index batch, const Pairs* earlier);
  void lengthen_short_lists(const Sketch& sketch, Index length);

  Progress progress;

 private:
  Pairs newly_covered(const std::vector<float>& raised, const Pairs* earlier) const;
  void offer_to_both(const Pairs& pairs) const;

  const Context& context_;
  const Tokens& tokens_;
  NeighborLists& neighbor_lists_;
  const Cohorts cohorts_;
  const Index count_;
  std::vector<CandidateList> lists_;  // point into the first sweep's candidates, or into `longer_`
  std::deque<Candidates> longer_;
};

// Raises each threshold to cover about `batch` candidates, or as many as could matter if fewer.
Pairs Rounds::run(Index batch, const Pairs* earlier) {
  std::vector<float> raised(count_);
  context_.for_each(count_, kGrain, [&](Index token) {
    const CandidateList& list = lists_[token];
    const float threshold = context_.kernels.threshold_for(list.bounds, list.count, batch,
                                                           batch + batch / 16, list.cutoff);
    raised[token] = std::max(progress.thresholds[token],
                             std::min(threshold, neighbor_lists_.search_radius(token)));
  });
  Pairs pairs = newly_covered(raised, earlier);
  progress.thresholds = std::move(raised);
  Stopwatch stopwatch;
  neighbor_lists_.measure(pairs);
  progress.measuring_seconds += stopwatch.lap();
  progress.measured_pairs += pairs.size();
  offer_to_both(pairs);
  return pairs;
}

void Rounds::lengthen_short_lists(const Sketch& sketch, Index length) {
  std::vector<int32_t> tokens;
  std::vector<float> radii;
  for (int32_t token = 0; token < count_; ++token) {
    // A cutoff of 0 means a crowd that no bound tells apart.
    const float radius = neighbor_lists_.search_radius(token), cutoff = lists_[token].cutoff;
    if (0 < cutoff && cutoff < radius) tokens.push_back(token), radii.push_back(radius);
  }
  const Index count = tokens.size();
  if (count == 0) return;
  const Sketch some(context_, {sketch.source(), tokens.data(), count}, tokens_.nonzero.data());
  // Together the new lists take no more memory than the first ones did.
  const Index longer = length * std::min(tuning::kLongerLists, count_ / count);
  // They end at each token's radius. A token may find itself in its own, which is harmless: the
  // first round listed that pair, so it isn't measured again.
  const Candidates& swept = longer_.emplace_back(context_, some, sketch, longer, std::move(radii));
  for (Index place = 0; place < count; ++place) lists_[tokens[place]] = swept[place];
}

// A pair belongs to the earlier of its tokens' cohorts, so it is measured once.
Pairs Rounds::newly_covered(const std::vector<float>& raised, const Pairs* earlier) const {
  const Index cohorts = cohorts_.count();
  Index capacity = 0;
  for (const CandidateList& list : lists_) capacity = std::max(capacity, list.count + kMaxLanes);
  std::vector<std::vector<Key>> wanted(divide_up(count_, kGrain));  // (cohort, partner)
  context_.share(count_, kGrain, [&](Ranges& ranges) {
    Buffer<float> bounds(capacity);
    Buffer<int32_t> partners(capacity);
    Buffer<Key> found(kGrain * capacity);
    ranges.drain([&](Index first, Index last) {
      Key* end = found.data();
      for (int32_t token = first; token < last; ++token) {
        const float before = progress.thresholds[token];
        if (raised[token] == before) continue;
        const CandidateList &list = lists_[token],
                            &next = lists_[std::min<Index>(token + 1, last - 1)];
        for (Index i = 0; i < next.count; i += kMaxLanes) {
          __builtin_prefetch(next.bounds + i), __builtin_prefetch(next.partners + i);
        }
        const Index covered =
            context_.kernels.keep_below(list.bounds, list.partners, 0, list.count, raised[token],
                                        bounds.data(), partners.data());
        const int32_t own = cohorts_.of(token);
        for (Index i = 0; i < covered; ++i) {
          const int32_t partner = partners[i], other = cohorts_.of(partner);
          *end = std::min(make_key(own, partner), make_key(other, token));
          // A partner in an earlier cohort may be asking for the pair itself.
          const bool is_new = bounds[i] >= before, left_to_us = bounds[i] >= raised[partner];
          end += is_new & ((own < other) | left_to_us);  // a branch here would be unpredictable
        }
      }
      wanted[first / kGrain].assign(found.data(), end);
    });
  });
  const Buckets requests(context_, cohorts, wanted.size(), [&](Index first, Index last, auto send) {
    for (Index range = first; range < last; ++range) {
      for (const Key key : wanted[range]) send(high_half<int32_t>(key), key);
    }
  });

  Buffer<int32_t> distinct(requests.start(cohorts) + (kCohort + 1) * cohorts);
  const auto list_of = [&](Index c) { return distinct.at(requests.start(c) + (kCohort + 1) * c); };
  Buffer<Index> counts(cohorts);
  context_.share(cohorts, kGrain, [&](Ranges& ranges) {
    Buffer<int32_t> listed_for(count_, -1);
    ranges.drain([&](Index first, Index last) {
      for (int32_t cohort = first; cohort < last; ++cohort) {
        int32_t* end = list_of(cohort);
        const auto add = [&](int32_t partner) {
          *end = partner;
          end += std::exchange(listed_for[partner], cohort) != cohort;
        };
        for (Index i = 0; earlier && i < earlier->count(cohort); ++i) {
          listed_for[earlier->partners(cohort)[i]] = cohort;
        }
        std::for_each(cohorts_.members(cohort), cohorts_.members(cohort) + kCohort, add);
        std::for_each(requests.begin(cohort), requests.end(cohort),
                      [&](Key key) { add(low_half<int32_t>(key)); });
        counts[cohort] = end - list_of(cohort);
      }
    });
  });
  Pairs pairs(counts.data(), cohorts);
  context_.for_each(cohorts, kGrain, [&](Index cohort) {
    pairs.assign(cohort, cohorts_.members(cohort), list_of(cohort));
  });
  return pairs;
}

void Rounds::offer_to_both(const Pairs& pairs) const {
  const Index cohorts = cohorts_.count();
  // For each token, the other cohorts that measured it, and where in their lists.
  const Buckets listings(context_, count_, cohorts, [&](Index first, Index last, auto send) {
    for (int32_t cohort = first; cohort < last; ++cohort) {
      const int32_t* partners = pairs.partners(cohort);
      for (int32_t i = 0, count = pairs.count(cohort); i < count; ++i) {
        if (cohorts_.of(partners[i]) != cohort) send(partners[i], make_key(cohort, i));
      }
    }
  });
  context_.share(cohorts, kGrain / kCohort, [&](Ranges& ranges) {
    MeasuredPartners measured;
    ranges.drain([&](Index first, Index last) {
      for (Index cohort = first; cohort < last; ++cohort) {
        for (Index place = 0; place < cohorts_.size(cohort); ++place) {
          const int32_t token = cohorts_.members(cohort)[place];
          measured.reset(neighbor_lists_.slots() + pairs.count(cohort) +
                         kCohort * (listings.end(token) - listings.begin(token)));
          measured.add(pairs.values(pairs.first_entry(cohort)) + place, kCohort,
                       pairs.partners(cohort), pairs.count(cohort));
          // The first round lists the members first. Nobody is their own partner.
          if (place < measured.count && measured.partners[place] == token)
            measured.values[place] = INFINITY;
          // These cohorts come before another, so they are full.
          std::for_each(listings.begin(token), listings.end(token), [&](Key key) {
            const int32_t other = high_half<int32_t>(key);
            measured.add(pairs.values(pairs.first_entry(other) + low_half<int32_t>(key)), 1,
                         cohorts_.members(other), kCohort);
          });
          neighbor_lists_.merge(token, measured);
        }
      }
    });
  });
}

}  // namespace

Progress measure_in_rounds(const Context& context, const Tokens& tokens, const Sketch& sketch,
                           const Candidates& candidates, const Plan& plan,
                           NeighborLists& neighbor_lists) {
  Rounds rounds(context, tokens, candidates, neighbor_lists);
  const Pairs first = rounds.run(plan.first_batch, nullptr);
  rounds.lengthen_short_lists(sketch, plan.list_length);
  rounds.run(tokens.rows.count, &first);
  return std::move(rounds.progress);
}

}  // namespace maviseg
