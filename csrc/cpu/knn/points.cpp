#include "knn/points.h"

#include <cmath>
#include <cstring>
#include <numeric>
#include <random>

namespace maviseg {
namespace {

constexpr Index kSliceWidth = 256;
// Any centre gives the same distances, so the mean of a few rows serves.
constexpr Index kCentreRows = 32;
constexpr Index kBlockRows = 16;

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
    for (Index step = 0; step < steps; ++step) {
      for (Index start = 0; start < channels; start += 8) {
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

Buffer<float> find_centre(const Kernels& kernels, const FeatureView& features, Index depth) {
  Buffer<float> centre(depth, 0), row(depth, 0);
  RowReader reader(kernels, features);
  std::minstd_rand random;
  const Index rows = std::min(kCentreRows, features.tokens), spacing = features.tokens / rows;
  Index used = 0;
  for (Index i = 0; i < rows; ++i) {
    // Jittered, since an even spacing could follow one column of the image.
    const Index token = i * spacing + random() % spacing;
    reader.open_block(token, token + 1);
    if (reader.read(token, row.data()) != 1) continue;
    for (Index k = 0; k < depth; ++k) centre[k] += row[k];
    ++used;
  }
  for (Index k = 0; k < depth; ++k) centre[k] /= std::max<Index>(used, 1);
  return centre;
}

}  // namespace

Tokens read_tokens(const Context& context, const FeatureView& features) {
  const Index slices = divide_up(features.channels, kSliceWidth);
  const Index width = round_up(divide_up(features.channels, slices), kMaxLanes);
  Tokens tokens{Points(features.tokens, slices, width),
                find_centre(context.kernels, features, slices * width),
                Buffer<bool>(features.tokens), true};
  const Points& points = tokens.points;
  std::atomic<bool> all_finite{true};
  // In affine ranges, so that threads don't queue to fault in the same huge page.
  context.for_affine_ranges(points.count, 4 * kBlockRows, [&](Index first, Index last) {
    RowReader reader(context.kernels, features);
    Buffer<float> row(points.depth(), 0);
    for (Index token = first; token < last; ++token) {
      if (token % kBlockRows == 0) reader.open_block(token, std::min(token + kBlockRows, last));
      const int status = reader.read(token, row.data());
      if (status < 0) all_finite = false;
      tokens.nonzero[token] = status > 0;
      const float* unit = status > 0 ? row.data() : tokens.centre.data();
      float squared_norm = 0;
      for (Index s = 0; s < slices; ++s) {
        squared_norm += context.kernels.centre_row(unit + s * width, tokens.centre.at(s * width),
                                                   width, points.row(s, token));
      }
      points.squared_norms[token] = squared_norm;
    }
  });
  tokens.all_finite = all_finite;
  return tokens;
}

bool clearly_nearer(const Tokens& tokens, Index token, Index a, Index b) {
  const Points& points = tokens.points;
  double dot_a = 0, dot_b = 0, norm_a = 0, norm_b = 0, squared_terms = 0;
  for (Index s = 0; s < points.slices; ++s) {
    const float *own = points.row(s, token), *row_a = points.row(s, a), *row_b = points.row(s, b);
    for (Index k = 0; k < points.width; ++k) {
      const double centre = tokens.centre[s * points.width + k];
      const double u = own[k] + centre, v = row_a[k] + centre, w = row_b[k] + centre;
      dot_a += u * v, norm_a += v * v;
      dot_b += u * w, norm_b += w * w;
      squared_terms += u * u * (v * v + w * w);
    }
  }
  // What storing the rows as floats does to a true tie, which must stay with the lower index.
  const double noise = 0x1p-23 * std::sqrt(squared_terms) + 1e-12;
  return dot_a / std::sqrt(norm_a) > dot_b / std::sqrt(norm_b) + noise;
}

std::vector<int32_t> sample_tokens(const Tokens& tokens, Index count) {
  std::vector<int32_t> nonzero;
  for (int32_t token = 0; token < tokens.points.count; ++token) {
    if (tokens.nonzero[token]) nonzero.push_back(token);
  }
  count = std::min<Index>(count, nonzero.size());
  std::minstd_rand random;
  for (Index i = 0; i < count; ++i)
    std::swap(nonzero[i], nonzero[i + random() % (nonzero.size() - i)]);
  nonzero.resize(count);
  return nonzero;
}

Points gather_points(const Context& context, const Points& points, const int32_t* chosen,
                     Index count) {
  Points subset(count, points.slices, points.width);
  context.for_each(points.slices, divide_up(points.slices, context.threads), [&](Index s) {
    for (Index i = 0; i < count; ++i) {
      std::copy_n(points.row(s, chosen[i]), points.width, subset.row(s, i));
    }
  });
  for (Index i = 0; i < count; ++i) subset.squared_norms[i] = points.squared_norms[chosen[i]];
  return subset;
}

Buffer<float> project(const Context& context, const Points& points, const float* matrix,
                      Index columns) {
  const Index panel = context.panel(), depth = points.depth(), width = points.width;
  Buffer<float> packed(depth * columns), out(points.count * columns);
  context.for_each(depth, 256, [&](Index k) {
    float* to = packed.at(k / width * width * columns + k % width * panel);
    for (Index j = 0; j < columns; j += panel) {
      std::copy_n(matrix + k * columns + j, panel, to + j * width);
    }
  });
  const Index grain = std::min<Index>(round_up(divide_up(points.count, context.threads), 24), 192);
  context.for_ranges(points.count, grain, [&](Index first, Index last) {
    for (Index s = 0; s < points.slices; ++s) {
      context.kernels.multiply_float({last - first, columns, width, points.row(s, first), width, 1,
                                      packed.at(s * width * columns), width * panel, panel,
                                      out.at(first * columns), columns, s > 0});
    }
  });
  return out;
}

void match_prototypes(const Context& context, const Tokens& tokens, const float* prototypes,
                      Index count, Index channels, float* out) {
  const Index columns = round_up(count, kMaxPanel);
  Buffer<float> transposed(tokens.points.depth() * columns, 0), centre_part(count);
  context.for_each(count, 16, [&](Index j) {
    double dot = 0;
    for (Index k = 0; k < channels; ++k) {
      transposed[k * columns + j] = prototypes[j * channels + k];
      dot += double{prototypes[j * channels + k]} * tokens.centre[k];
    }
    centre_part[j] = static_cast<float>(dot);
  });
  const Buffer<float> dots = project(context, tokens.points, transposed.data(), columns);
  context.for_each(tokens.points.count, 256, [&](Index token) {
    for (Index j = 0; j < count; ++j) {
      out[token * count + j] =
          tokens.nonzero[token] ? dots[token * columns + j] + centre_part[j] : 0;
    }
  });
}

}  // namespace maviseg
