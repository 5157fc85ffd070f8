#include "knn/crowds.h"

#include "knn/dots.h"
#include "knn/tuning.h"

namespace maviseg {

Crowds find_crowds(const Context& context, const Rows& rows, const std::vector<int32_t>& tokens,
                   Index slots) {
  const Index count = tokens.size(), fewest = tuning::kFewestSlotsInACrowd * slots;
  if (count < std::max(fewest, kMaxPanel)) return {};
  // Near-duplicates have nearly equal norms, so in this order a large crowd has a leader in it.
  std::vector<int32_t> by_norm = tokens, leaders(kMaxPanel);
  std::stable_sort(by_norm.begin(), by_norm.end(), [&](int32_t a, int32_t b) {
    return rows.roundings[a].squared_norm < rows.roundings[b].squared_norm;
  });
  for (Index i = 0; i < kMaxPanel; ++i) leaders[i] = by_norm[(2 * i + 1) * count / (2 * kMaxPanel)];
  const Buffer<float> dots =
      project(context, {rows, tokens.data(), count}, {rows, leaders.data(), kMaxPanel}, kMaxPanel);

  Crowds crowds(kMaxPanel);
  for (Index place = 0; place < count; ++place) {
    const float own = rows.roundings[tokens[place]].squared_norm;
    for (Index i = 0; i < kMaxPanel; ++i) {
      const float squared =
          own + rows.roundings[leaders[i]].squared_norm - 2 * dots[place * kMaxPanel + i];
      if (squared < tuning::kNearDuplicate * tuning::kNearDuplicate * own) {
        crowds[i].push_back(tokens[place]);
        break;
      }
    }
  }
  const auto small = [&](const auto& crowd) { return Index(crowd.size()) < fewest; };
  crowds.erase(std::remove_if(crowds.begin(), crowds.end(), small), crowds.end());
  return crowds;
}

Tokens centred_again(const Context& context, const Tokens& tokens,
                     const std::vector<int32_t>& crowd) {
  const Kernels& kernels = context.kernels;
  const Index count = crowd.size(), depth = tokens.rows.depth();
  const auto restore = [&](Index place, float* row) {
    const int32_t token = crowd[place];
    kernels.restore_row(tokens.rows.row(token), tokens.rows.roundings[token].step, row);
  };
  // Any point within the crowd serves as its centre.
  const Buffer<float> shift(depth, 0), row(depth);
  for (Index i = 0; i < kMaxPanel; ++i) {
    restore(i * count / kMaxPanel, row.data());
    for (Index k = 0; k < depth; ++k) shift[k] += row[k] / kMaxPanel;
  }
  Tokens again{Rows(count, depth),
               Buffer<float>(depth),
               Buffer<bool>(count, true),
               Buffer<bool>(count, true),
               {}};
  for (Index k = 0; k < depth; ++k) again.centre[k] = tokens.centre[k] + shift[k];
  context.share(count, 48, [&](Ranges& ranges) {
    const Buffer<float> own(again.rows.depth(), 0);
    ranges.drain([&](Index first, Index last) {
      for (Index place = first; place < last; ++place) {
        restore(place, own.data());
        again.rows.roundings[place] =
            kernels.round_row(own.data(), shift.data(), again.rows.row(place), nullptr);
      }
    });
  });
  return again;
}

void offer_crowd(const Context& context, const Rows& rows, const std::vector<int32_t>& crowd,
                 const int64_t* places, Nearest& nearest) {
  const Index count = crowd.size(), slots = nearest.slots();
  // The members have next to no partners in common, so each is a cohort by itself.
  Pairs pairs(std::vector<Index>(count, slots).data(), count);
  context.for_ranges(count, 64, [&](Index first, Index last) {
    std::vector<int32_t> partners(slots);
    for (int32_t place = first; place < last; ++place) {
      const int32_t members[kCohort] = {place, place, place, place};
      std::copy_n(places + place * slots, slots, partners.begin());
      pairs.assign(place, members, partners.data());
    }
  });
  pairs.measure_floats(context, {rows, crowd.data(), count});
  context.for_ranges(count, 64, [&](Index first, Index last) {
    MeasuredPartners measured;
    for (Index place = first; place < last; ++place) {
      measured.reset(2 * slots);
      measured.add(pairs.values(pairs.first_entry(place)), kCohort, pairs.partners(place), slots);
      for (Index i = 0; i < slots; ++i) measured.partners[i] = crowd[measured.partners[i]];
      nearest.merge(crowd[place], measured);
    }
  });
}

}  // namespace maviseg
