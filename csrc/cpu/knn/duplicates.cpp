#include "knn/duplicates.h"

#include "runtime/buckets.h"

namespace maviseg {
namespace {

Key signature(const Rounding& rounding) { return make_key(rounding.squared_norm, rounding.error); }

}  // namespace

std::vector<std::vector<int32_t>> set_aside_duplicates(const Context& context, Tokens& tokens,
                                                       Index needed) {
  const Rows& rows = tokens.rows;
  const auto signature_of = [&](int32_t token) { return signature(rows.roundings[token]); };
  // Without duplicates, no bucket comes near `needed`.
  constexpr int kHashBits = 12;
  const Buckets alike(context.alone(), 1 << kHashBits, rows.count,
                      [&](Index first, Index last, auto send) {
                        for (int32_t token = first; token < last; ++token) {
                          const uint64_t hash = signature_of(token) * 0x9e3779b97f4a7c15u;
                          if (tokens.searched[token]) send(hash >> (64 - kHashBits), token);
                        }
                      });
  std::vector<std::vector<int32_t>> sets;
  for (Index bucket = 0; bucket < 1 << kHashBits; ++bucket) {
    if (alike.count(bucket) <= needed) continue;
    std::vector<int32_t> suspects;
    alike.for_each(bucket, [&](Key token) { suspects.push_back(token); });
    std::stable_sort(suspects.begin(), suspects.end(),
                     [&](int32_t a, int32_t b) { return signature_of(a) < signature_of(b); });
    for (Index first = 0, last, count = suspects.size(); first < count; first = last) {
      for (last = first;
           last < count && signature_of(suspects[last]) == signature_of(suspects[first]);)
        ++last;
      if (last - first <= needed) continue;
      const Buffer<bool> equal(last - first);
      context.for_each(last - first, 64, [&](Index i) {
        equal[i] = rows.equal(suspects[first], suspects[first + i]);
      });
      std::vector<int32_t> set;
      for (Index i = 0; i < last - first; ++i) {
        if (!equal[i]) continue;
        tokens.searched[suspects[first + i]] = Index(set.size()) < needed;
        set.push_back(suspects[first + i]);
      }
      if (Index(set.size()) > needed) sets.push_back(std::move(set));
    }
  }
  return sets;
}

}  // namespace maviseg
