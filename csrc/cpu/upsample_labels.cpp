#include "upsample_labels.h"

#include <numeric>

namespace maviseg {
namespace {

// Bilinear interpolation along one axis. Target i lies between sources before[i] and after(i).
struct Taps {
  Index sources;
  std::vector<Index> before;
  std::vector<float> share;  // of the source after; padded to whole vectors

  Taps(Index sources, Index targets)
      : sources(sources), before(targets), share(targets + kMaxLanes) {
    for (Index i = 0; i < targets; ++i) {
      const Index place = std::max<Index>((2 * i + 1) * sources - targets, 0);
      before[i] = place / (2 * targets);
      share[i] = static_cast<float>(place % (2 * targets)) / static_cast<float>(2 * targets);
    }
  }

  Index after(Index i) const { return std::min(before[i] + 1, sources - 1); }
};

// Planes of cells inside a border that repeats their edge, so that neighbours need no checks.
class BorderedPlanes {
 public:
  BorderedPlanes(Index count, Index rows, Index columns, Index border)
      : rows(rows),
        columns(columns),
        border(border),
        stride(round_up(columns, kMaxLanes) + 2 * border),
        // An odd number of cache lines keeps the planes out of each other's cache sets.
        plane(round_up((rows + 2 * border) * stride, 2 * kMaxLanes) + kMaxLanes),
        count_(count),
        values_(count * plane) {}

  float* row(Index y, Index k = 0) const {
    return values_.at(k * plane + (y + border) * stride + border);
  }

  // Call it once row y of every plane is written.
  void extend(Index y) const {
    for (Index k = 0; k < count_; ++k) {
      float* own = row(y, k);
      std::fill(own - border, own, own[0]);
      std::fill(own + columns, own - border + stride, own[columns - 1]);
      for (Index step = 1; step <= border; ++step) {
        if (y == 0) std::copy_n(own - border, stride, row(-step, k) - border);
        if (y == rows - 1) std::copy_n(own - border, stride, row(y + step, k) - border);
      }
    }
  }

  const Index rows, columns, border, stride, plane;

 private:
  const Index count_;
  const Buffer<float> values_;
};

// A cell holds the pixels whose centres lie in it.
Index first_pixel(Index cell, Index cells, Index pixels) {
  return (2 * cell * pixels + cells - 1) / (2 * cells);
}

void average_colours(const Context& context, const Photograph& photo,
                     const BorderedPlanes& colours) {
  const bool packed = photo.pixel_stride == 3 && photo.colour_stride == 1;
  context.for_each(colours.rows, 4, [&](Index cell_row) {
    const Index top = first_pixel(cell_row, colours.rows, photo.height);
    const Index bottom = first_pixel(cell_row + 1, colours.rows, photo.height),
                length = 3 * photo.width;
    std::vector<float> column_sums(length);
    for (Index y = top; y < bottom; ++y) {
      const uint8_t* __restrict line = photo.data + y * photo.row_stride;
      float* __restrict sums = column_sums.data();
      if (packed) {
        for (Index i = 0; i < length; ++i) sums[i] += line[i];
        continue;
      }
      for (Index i = 0, x = 0; i < length; i += 3, x += photo.pixel_stride) {
        for (Index k = 0; k < 3; ++k) sums[i + k] += line[x + k * photo.colour_stride];
      }
    }
    for (Index cell = 0, left = 0; cell < colours.columns; ++cell) {
      const Index right = first_pixel(cell + 1, colours.columns, photo.width);
      for (Index k = 0; k < 3; ++k) {
        double sum = 0;
        for (Index x = left; x < right; ++x) sum += column_sums[3 * x + k];
        colours.row(cell_row, k)[cell] =
            static_cast<float>(sum / ((bottom - top) * (right - left)));
      }
      left = right;
    }
    colours.extend(cell_row);
  });
}

void upsample_scores(const Context& context, const ScorePlanes& scores,
                     const std::vector<int32_t>& classes, const BorderedPlanes& unary) {
  const Taps down(scores.rows, unary.rows), across(scores.columns, unary.columns);
  context.for_each(unary.rows, 8, [&](Index y) {
    std::vector<float> line(scores.columns);
    for (size_t k = 0; k < classes.size(); ++k) {
      const float* plane = scores.data + classes[k] * scores.rows * scores.columns;
      const float *above = plane + down.before[y] * scores.columns,
                  *below = plane + down.after(y) * scores.columns;
      for (Index x = 0; x < scores.columns; ++x)
        line[x] = above[x] * (1 - down.share[y]) + below[x] * down.share[y];
      float* out = unary.row(y, k);
      for (Index x = 0; x < unary.columns; ++x) {
        out[x] = line[across.before[x]] * (1 - across.share[x]) +
                 line[across.after(x)] * across.share[x];
      }
    }
    unary.extend(y);
  });
}

// Returns whichever of the two holds the last step's beliefs.
const BorderedPlanes& run_mean_field(const Context& context, const EdgeFilter& filter,
                                     Index classes, const BorderedPlanes& unary,
                                     const BorderedPlanes& colours, const BorderedPlanes* before,
                                     const BorderedPlanes* beliefs) {
  std::vector<Index> offsets;
  for (Index distance = 1; distance <= unary.border; distance *= 2) {
    for (const Index place : {0, 1, 2, 3, 5, 6, 7, 8}) {
      offsets.push_back(distance * ((place / 3 - 1) * unary.stride + place % 3 - 1));
    }
  }
  const CellRow row{round_up(unary.columns, kMaxLanes), unary.plane, Index(offsets.size()),
                    offsets.data()};
  const Buffer<float> weights(unary.rows * row.width * row.neighbors);
  for (Index step = 0; step <= filter.steps; ++step) {
    std::swap(before, beliefs);
    context.for_ranges(unary.rows, 8, [&](Index first, Index last) {
      for (Index y = first; y < last; ++y) {
        float* own = weights.at(y * row.width * row.neighbors);
        if (step == 0)
          context.kernels.weigh_neighbors(row, colours.row(y), filter.cell_contrast, filter.pull,
                                          own);
        context.kernels.mean_field_step(row, classes, unary.row(y), own,
                                        step ? before->row(y) : nullptr, beliefs->row(y));
        beliefs->extend(y);
      }
    });
  }
  return *beliefs;
}

// What the pixels are labelled from: the tokens' scores, or the cells' beliefs and colours.
struct Sources {
  const float* values;
  Index rows, columns, stride, plane;
  const std::vector<int32_t>& labels;  // of the planes
  const float* colours = nullptr;      // laid out like the values
  const Photograph* photograph = nullptr;
  float contrast = 0;
};

// The pixels between four sources, which share their candidates.
struct Patch {
  Index left, right, first_candidate, candidates;
  float corner_colours[12];
};

// Whether `other` is at least as good at every corner, so that `own` can win nowhere between them.
bool dominated(const Candidate& own, const Candidate& other) {
  bool weakly = true, strictly = true;
  for (Index i = 0; i < 4; ++i) {
    weakly &= own.values[i] <= other.values[i], strictly &= own.values[i] < other.values[i];
  }
  return strictly || (weakly && other.label < own.label);
}

class BandLabeller {
 public:
  BandLabeller(const Kernels& kernels, const Sources& sources, const Taps& across,
               const int32_t* winners)
      : kernels_(kernels),
        sources_(sources),
        across_(across),
        winners_(winners),
        width_(across.before.size()),
        line_(width_ + kMaxLanes),
        channels_(sources.colours ? 3 * (width_ + kMaxLanes) : 0) {}

  // Finds the patches between two rows of sources.
  void open(Index above, Index below) {
    patches_.clear(), candidates_.clear();
    for (Index left = 0, right = 0; left < width_; left = right) {
      while (right < width_ && across_.before[right] == across_.before[left]) ++right;
      const Index columns[] = {across_.before[left], across_.after(left)};
      Index corners[4], planes[4];
      for (Index i = 0; i < 4; ++i) {
        const Index y = i < 2 ? above : below;
        corners[i] = y * sources_.stride + columns[i % 2];
        planes[i] = winners_[y * sources_.columns + columns[i % 2]];
      }
      Patch patch{left, right, Index(candidates_.size()), 0, {}};
      add_candidates(corners, planes);
      patch.candidates = candidates_.size() - patch.first_candidate;
      for (Index i = 0; sources_.colours && patch.candidates > 1 && i < 12; ++i) {
        patch.corner_colours[i] = sources_.colours[i % 3 * sources_.plane + corners[i / 3]];
      }
      const bool continues =
          patch.candidates == 1 && !patches_.empty() && patches_.back().candidates == 1 &&
          candidates_.back().label == candidates_[patch.first_candidate - 1].label;
      if (continues) {
        patches_.back().right = right;
      } else {
        patches_.push_back(patch);
      }
    }
  }

  void label_row(Index y, float downward, int32_t* out) {
    for (const Patch& patch : patches_) {
      const Candidate* candidates = &candidates_[patch.first_candidate];
      const Index length = patch.right - patch.left, padded = width_ + kMaxLanes;
      if (patch.candidates == 1) {
        std::fill_n(out + patch.left, length, candidates->label);
        continue;
      }
      const float* channels[3] = {};
      for (Index k = 0; sources_.colours && k < 3; ++k) {
        const Photograph& photo = *sources_.photograph;
        const uint8_t* from = photo.data + y * photo.row_stride + patch.left * photo.pixel_stride +
                              k * photo.colour_stride;
        for (Index x = 0; x < length; ++x) channels_[k * padded + x] = from[x * photo.pixel_stride];
        channels[k] = &channels_[k * padded];
      }
      kernels_.label_run(
          {length, &across_.share[patch.left], downward, candidates, patch.candidates,
           sources_.colours ? channels : nullptr, patch.corner_colours, sources_.contrast},
          line_.data());
      std::copy_n(line_.data(), length, out + patch.left);
    }
  }

 private:
  // In the order of their labels. Along edges only the corners' winners contend. Otherwise every
  // class does, unless one of those winners, or their mean, is ahead of it at all four corners.
  void add_candidates(const Index* corners, Index* planes) {
    const auto candidate = [&](Index k) {
      const float* plane = sources_.values + k * sources_.plane;
      return Candidate{{plane[corners[0]], plane[corners[1]], plane[corners[2]], plane[corners[3]]},
                       sources_.labels[k]};
    };
    std::sort(planes, planes + 4);
    const Index distinct = std::unique(planes, planes + 4) - planes;
    if (sources_.colours || distinct == 1) {
      for (Index i = 0; i < distinct; ++i) candidates_.push_back(candidate(planes[i]));
      return;
    }
    Candidate leaders[5] = {};
    leaders[distinct].label = INT32_MAX;
    for (Index i = 0; i < distinct; ++i) {
      leaders[i] = candidate(planes[i]);
      for (Index j = 0; j < 4; ++j) leaders[distinct].values[j] += leaders[i].values[j] / distinct;
    }
    for (Index k = 0; k < Index(sources_.labels.size()); ++k) {
      const Candidate own = candidate(k);
      const auto beats = [&](const Candidate& leader) { return dominated(own, leader); };
      if (std::none_of(leaders, leaders + distinct + 1, beats)) candidates_.push_back(own);
    }
  }

  const Kernels& kernels_;
  const Sources& sources_;
  const Taps& across_;
  const int32_t* winners_;
  const Index width_;
  std::vector<int32_t> line_;
  std::vector<float> channels_;
  std::vector<Patch> patches_;
  std::vector<Candidate> candidates_;
};

void label_pixels(const Context& context, const Sources& sources, Index height, Index width,
                  int32_t* labels) {
  const Buffer<int32_t> winners(sources.rows * sources.columns, 0);
  context.for_each(sources.rows, 8, [&](Index y) {
    const float* line = sources.values + y * sources.stride;
    std::vector<float> best(line, line + sources.columns);
    int32_t* winner = winners.at(y * sources.columns);
    for (int32_t k = 1; k < Index(sources.labels.size()); ++k) {
      line += sources.plane;
      for (size_t x = 0; x < best.size(); ++x) {
        winner[x] = line[x] > best[x] ? k : winner[x];
        best[x] = std::max(best[x], line[x]);
      }
    }
  });
  const Taps down(sources.rows, height), across(sources.columns, width);
  context.share(height, 32, [&](Ranges& ranges) {
    BandLabeller band(context.kernels, sources, across, winners.data());
    Index open = -1;
    ranges.drain([&](Index first, Index last) {
      for (Index y = first; y < last; ++y) {
        if (down.before[y] != open) band.open(open = down.before[y], down.after(y));
        band.label_row(y, down.share[y], labels + y * width);
      }
    });
  });
}

}  // namespace

void upsample_labels(const Context& context, const ScorePlanes& scores, Index height, Index width,
                     int32_t* labels) {
  std::vector<int32_t> classes(scores.classes);
  std::iota(classes.begin(), classes.end(), 0);
  const Index rows = scores.rows, columns = scores.columns;
  label_pixels(context, {scores.data, rows, columns, columns, rows * columns, classes}, height,
               width, labels);
}

void upsample_labels(const Context& context, const ScorePlanes& scores, const bool* wins,
                     const Photograph& photograph, const EdgeFilter& filter, int32_t* labels) {
  std::vector<int32_t> classes;
  for (int32_t k = 0; k < scores.classes; ++k) {
    if (wins[k]) classes.push_back(k);
  }
  const auto planes = [&](Index count) {
    return BorderedPlanes(count, filter.cell_rows, filter.cell_columns,
                          Index{1} << (filter.distances - 1));
  };
  const Index count = classes.size();
  const BorderedPlanes colours = planes(3), unary = planes(count), even = planes(count),
                       odd = planes(count);
  average_colours(context, photograph, colours);
  upsample_scores(context, scores, classes, unary);
  const BorderedPlanes& beliefs =
      run_mean_field(context, filter, count, unary, colours, &even, &odd);
  label_pixels(context,
               {beliefs.row(0), beliefs.rows, beliefs.columns, beliefs.stride, beliefs.plane,
                classes, colours.row(0), &photograph, filter.pixel_contrast},
               photograph.height, photograph.width, labels);
}

}  // namespace maviseg
