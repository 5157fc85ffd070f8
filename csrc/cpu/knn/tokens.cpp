#include "knn/tokens.h"

#include <cmath>
#include <cstring>
#include <random>
#include <stdexcept>

#include "knn/tuning.h"

namespace maviseg {
namespace {

// Any centre gives the same distances, so the mean of a few rows serves.
constexpr Index kCentreRows = 32;
// Rows that are gathered together, matched with prototypes together, and given to one thread.
constexpr Index kBlockRows = 16, kMatchedRows = 24, kGrain = 48;
// A range must start on a block that is opened, and on the first of the rows that are matched.
static_assert(kGrain % kBlockRows == 0 && kGrain % kMatchedRows == 0);

// Reads unit rows from any layout. Rows with gaps between channels are first gathered a block at
// a time, so that a channels-first array is still read in whole cache lines.
class RowReader {
 public:
  RowReader(const Kernels& kernels, const FeatureView& features)
      : kernels_(kernels),
        features_(features),
        bytes_(element_bytes(features.dtype)),
        block_(contiguous() ? 0 : kBlockRows * features.steps * features.channels * bytes_) {}

  void open_block(Index first, Index last) {
    first_ = first;
    if (contiguous()) return;
    if (bytes_ == 2) gather<2>(last - first);
    if (bytes_ == 4) gather<4>(last - first);
    if (bytes_ == 8) gather<8>(last - first);
  }

  int read(Index token, float* out) const {
    const FeatureView& f = features_;
    const char* row = contiguous() ? element(0, token, 0)
                                   : block_.at((token - first_) * f.steps * f.channels * bytes_);
    return kernels_.unit_row(row, f.dtype, f.channels, f.steps,
                             contiguous() ? f.step_stride : f.channels, out);
  }

  // Null where there is none, or where it is gathered with its block.
  const char* row_after(Index token) const {
    return contiguous() && token + 1 < features_.tokens ? element(0, token + 1, 0) : nullptr;
  }

 private:
  bool contiguous() const { return features_.channel_stride == 1; }

  const char* element(Index step, Index token, Index channel) const {
    const FeatureView& f = features_;
    return static_cast<const char*>(f.data) +
           (step * f.step_stride + token * f.token_stride + channel * f.channel_stride) * bytes_;
  }

  template <Index kBytes>
  void gather(Index rows) {
    const Index steps = features_.steps, channels = features_.channels;
    const Index from_stride = features_.token_stride * kBytes,
                to_stride = steps * channels * kBytes;
    const bool transposes = kBytes == 4 && features_.token_stride == 1 && rows % 8 == 0;
    const Index done = transposes ? channels - channels % 8 : 0;
    for (Index step = 0; step < steps; ++step) {
      kernels_.transpose(element(step, first_, 0), done, rows, features_.channel_stride,
                         block_.at(step * channels * kBytes), steps * channels);
      for (Index start = done; start < channels; start += 8) {
        const Index run = std::min<Index>(8, channels - start);
        const Index gap = features_.channel_stride * kBytes;
        const char* from = element(step, first_, start);
        char* to = block_.at((step * channels + start) * kBytes);
        for (Index i = 0; i < rows; ++i, from += from_stride, to += to_stride) {
          for (Index k = 0; k < run; ++k) std::memcpy(to + k * kBytes, from + k * gap, kBytes);
        }
      }
    }
  }

  const Kernels& kernels_;
  const FeatureView& features_;
  const Index bytes_;
  Buffer<char> block_;
  Index first_ = 0;
};

struct Glance {
  Buffer<float> centre;
  bool sparse;
};

// From a few rows.
Glance glance_at(const Kernels& kernels, const FeatureView& features, Index depth) {
  Buffer<float> centre(depth, 0), row(depth, 0);
  RowReader reader(kernels, features);
  std::minstd_rand random;
  const Index rows = std::min(kCentreRows, features.tokens), spacing = features.tokens / rows;
  Index used = 0, entries = 0;
  for (Index i = 0; i < rows; ++i) {
    // Jittered, since an even spacing could follow one column of the image.
    const Index token = i * spacing + random() % spacing;
    reader.open_block(token, token + 1);
    if (reader.read(token, row.data()) != 1) continue;
    for (Index k = 0; k < depth; ++k) centre[k] += row[k], entries += row[k] != 0;
    ++used;
  }
  double squared_norm = 0;
  for (Index k = 0; k < depth; ++k) {
    centre[k] /= std::max<Index>(used, 1);
    squared_norm += double{centre[k]} * centre[k];
  }
  // Channels that are equal would be rounded alike, and their errors would add up where those of
  // others cancel. Moving each by a hundredth of the typical spread makes them independent.
  const double dither = 0.01 * std::sqrt(std::max(1 - squared_norm, 0.0) / features.channels);
  for (Index k = 0; k < features.channels; ++k) {
    centre[k] += static_cast<float>(dither * (2.0 * random() / random.max() - 1));
  }
  return {std::move(centre), entries * tuning::kSparseShare <= used * depth};
}

}  // namespace

Tokens read_tokens(const Context& context, const FeatureView& features, bool check_finite,
                   const Prototypes& prototypes, float* similarities) {
  Tokens tokens{Rows(features.tokens, features.channels),
                {},
                Buffer<bool>(features.tokens),
                Buffer<bool>(features.tokens),
                {}};
  const Rows& rows = tokens.rows;
  const Index depth = rows.depth();
  Glance glance = glance_at(context.kernels, features, depth);
  tokens.centre = std::move(glance.centre);
  tokens.sparse_rows.resize(glance.sparse ? rows.count : 0);
  std::atomic<Index> sparse_room{glance.sparse ? rows.count * depth / tuning::kSparseShare : -1};
  const float* centre = tokens.centre.data();
  const PrototypeMatcher matcher(context, prototypes, rows, centre);
  // Without prototypes, a row is done with at once.
  const Index held = prototypes.count > 0 ? kMatchedRows : 1;
  context.share(rows.count, kGrain, [&](Ranges& ranges) {
    RowReader reader(context.kernels, features);
    const Buffer<float> floats(held * depth, 0);
    ranges.drain([&](Index first, Index last) {
      for (Index token = first; token < last; ++token) {
        if (token % kBlockRows == 0) reader.open_block(token, std::min(token + kBlockRows, last));
        const Index place = token % held;
        float* row = floats.at(place * depth);
        const int status = reader.read(token, row);
        if (status < 0 && check_finite) {
          throw std::invalid_argument("features contains NaN or infinity");
        }
        tokens.searched[token] = tokens.nonzero[token] = status > 0;
        if (status <= 0) std::copy_n(centre, depth, row);
        if (status > 0 && sparse_room >= 0) {
          SparseRow& entries = tokens.sparse_rows[token];
          for (int32_t k = 0; k < features.channels; ++k) {
            if (row[k] != 0) entries.push_back({k, row[k]});
          }
          sparse_room -= entries.size();
        }
        rows.roundings[token] =
            context.kernels.round_row(row, centre, rows.row(token), reader.row_after(token));
        if (prototypes.count > 0 && (place + 1 == held || token + 1 == last)) {
          matcher.match(floats.data(), tokens.nonzero.at(token - place), place + 1,
                        similarities + (token - place) * prototypes.count);
        }
      }
    });
  });
  if (sparse_room < 0) tokens.sparse_rows = {};
  return tokens;
}

std::vector<int32_t> sample_tokens(const Tokens& tokens, Index count) {
  std::vector<int32_t> searched;
  for (int32_t token = 0; token < tokens.rows.count; ++token) {
    if (tokens.searched[token]) searched.push_back(token);
  }
  count = std::min<Index>(count, searched.size());
  std::minstd_rand random;
  for (Index i = 0; i < count; ++i)
    std::swap(searched[i], searched[i + random() % (searched.size() - i)]);
  searched.resize(count);
  return searched;
}

}  // namespace maviseg
