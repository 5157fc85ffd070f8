#include "knn/rounds.h"

#include "runtime/buckets.h"
#include "runtime/stopwatch.h"

namespace maviseg {
namespace {
constexpr Index kGrain = 64;
}

Rounds::Rounds(const Context& context, const Tokens& tokens, const Candidates& candidates,
               Index first_batch, Nearest& nearest)
    : context_(context),
      tokens_(tokens),
      candidates_(candidates),
      nearest_(nearest),
      cohorts_(tokens, candidates),
      count_(tokens.points.count),
      thresholds_(count_, 0) {
  const Pairs first = run(first_batch, nullptr);
  run(candidates.capacity(), &first);
}

// Raises each threshold to cover about `batch` candidates, or as many as could matter if fewer.
Pairs Rounds::run(Index batch, const Pairs* earlier) {
  Buffer<float> raised(count_);
  context_.for_each(count_, kGrain, [&](Index token) {
    const float threshold =
        context_.kernels.threshold_for(candidates_.bounds(token), candidates_.count(token), batch,
                                       batch + batch / 16, candidates_.cutoff(token));
    raised[token] =
        std::max(thresholds_[token], std::min(threshold, nearest_.search_radius(token)));
  });
  Pairs pairs = newly_covered(raised, earlier);
  thresholds_ = std::move(raised);
  Stopwatch stopwatch;
  pairs.measure(context_, tokens_.points);
  measuring_seconds += stopwatch.lap();
  measured_pairs += pairs.size();
  offer_to_both(pairs);
  return pairs;
}

// A pair belongs to the earlier of its tokens' cohorts, so it is measured once.
Pairs Rounds::newly_covered(const Buffer<float>& raised, const Pairs* earlier) const {
  const Index capacity = candidates_.capacity(), cohorts = cohorts_.count();
  std::vector<std::vector<Key>> wanted(divide_up(count_, kGrain));  // (cohort, partner)
  context_.share(count_, kGrain, [&](Ranges& ranges) {
    Buffer<float> bounds(capacity);
    Buffer<int32_t> partners(capacity);
    Buffer<Key> found(kGrain * capacity);
    ranges.drain([&](Index first, Index last) {
      Key* end = found.data();
      for (int32_t token = first; token < last; ++token) {
        const float before = thresholds_[token];
        if (raised[token] == before) continue;
        const Index covered = context_.kernels.keep_below(
            candidates_.bounds(token), candidates_.partners(token), 0, candidates_.count(token),
            raised[token], bounds.data(), partners.data());
        const int32_t own = cohorts_.of(token);
        for (Index i = 0; i < covered; ++i) {
          const int32_t partner = partners[i], other = cohorts_.of(partner);
          *end = std::min(make_key(own, partner), make_key(other, token));
          // A partner in an earlier cohort may be asking for the pair itself.
          end += (bounds[i] >= before) & ((own < other) | (bounds[i] >= raised[partner]));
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
  Pairs pairs(cohorts_.members(0), counts.data(), cohorts);
  context_.for_each(cohorts, kGrain, [&](Index cohort) { pairs.assign(cohort, list_of(cohort)); });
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
    Offers offers;
    ranges.drain([&](Index first, Index last) {
      for (Index cohort = first; cohort < last; ++cohort) {
        for (Index place = 0; place < cohorts_.size(cohort); ++place) {
          const int32_t token = cohorts_.members(cohort)[place];
          offers.reset(pairs.count(cohort) +
                       kCohort * (listings.end(token) - listings.begin(token)));
          offers.add(pairs.distances(pairs.first_entry(cohort)) + place, kCohort,
                     pairs.partners(cohort), pairs.count(cohort));
          // These cohorts come before another, so they are full.
          std::for_each(listings.begin(token), listings.end(token), [&](Key key) {
            const int32_t other = high_half<int32_t>(key);
            offers.add(pairs.distances(pairs.first_entry(other) + low_half<int32_t>(key)), 1,
                       cohorts_.members(other), kCohort);
          });
          nearest_.merge(token, offers);
        }
      }
    });
  });
}

}  // namespace maviseg
