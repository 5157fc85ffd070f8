// How a vector of cells or pixels reads what lies around it.
#pragma once

#include "vector.h"

namespace maviseg {
namespace {

constexpr int32_t kNoLabel = INT32_MAX;

// As many as a vector has floats. It may be wider than a register, so no function takes one.
template <class T>
using Lanes = typename VectorOf<T, kLanes * sizeof(T)>::type;

// Pixels are worked on a tile at a time: one vector wide, and as tall as a band, so that all its
// rows share their sources.
struct Tile {
  Band band;
  Index x, width;

  // Past the end of the row, its last value repeats.
  template <class T>
  Ints read(const T* plane, Index row) const {
    const T* first = plane + (band.first + row) * width + x;
    if (x + kLanes <= width) {
      Lanes<T> stored;
      __builtin_memcpy(&stored, first, sizeof stored);
      return __builtin_convertvector(stored, Ints);
    }
    Ints found{};
    for (Index lane = 0; lane < kLanes; ++lane) found[lane] = first[smaller(lane, width - 1 - x)];
    return found;
  }

  template <class T, class V>
  void write(T* plane, Index row, V values) const {
    T* first = plane + (band.first + row) * width + x;
    if (x + kLanes <= width) {
      const Lanes<T> converted = __builtin_convertvector(values, Lanes<T>);
      __builtin_memcpy(first, &converted, sizeof converted);
    } else {
      for (Index lane = 0; lane < width - x; ++lane) first[lane] = values[lane];
    }
  }
};

// Calls use(plane), with the labels' own type. No label is negative, so the sign doesn't matter.
template <class Use>
inline void with_type(Labels labels, Use use) {
  switch (labels.bytes) {
    case 1:
      return use(static_cast<uint8_t*>(labels.data));
    case 2:
      return use(static_cast<uint16_t*>(labels.data));
    case 4:
      return use(static_cast<int32_t*>(labels.data));
    default:
      return use(static_cast<int64_t*>(labels.data));
  }
}

// Gathers from a row, at places that never decrease. When upsampling they all lie within one
// vector's length, and the gather is a load and a shuffle.
class Gather {
 public:
  Gather(const int32_t* places, Index readable)
      : places_(places),
        first_(smaller<Index>(places[0], readable - kLanes)),
        near_(first_ >= 0 && places[kLanes - 1] - first_ < kLanes),
        order_(load(places) - static_cast<int32_t>(first_)) {}

  template <class T>
  Vector<T> from(const T* row) const {
    if (__builtin_expect(near_, 1))
      return (Vector<T>)permute(load_as<Floats>(row + first_), order_);
    Vector<T> found{};
    for (Index lane = 0; lane < kLanes; ++lane) found[lane] = row[places_[lane]];
    return found;
  }

 private:
  const int32_t* places_;
  Index first_;
  bool near_;
  Ints order_;
};

// The upper left, upper right, lower left and lower right.
template <class T>
struct Corners {
  Vector<T> at[4];
};

// A vector of targets, from column x on.
class Columns {
 public:
  Columns(const Taps& across, Index x, Index readable)
      : rightward(load(across.share + x)),
        left_(across.before + x, readable),
        right_(across.after + x, readable) {}

  template <class T>
  Corners<T> corners(const T* above, const T* below) const {
    return {{left_.from(above), right_.from(above), left_.from(below), right_.from(below)}};
  }

  const Floats rightward;

 private:
  const Gather left_, right_;
};

inline Floats between(Floats first, Floats second, Floats share) {
  return multiply_add(second, share, first * (1 - share));
}

// A score along the rows of sources above and below a band. It is linear in between.
struct Line {
  Floats top, bottom;

  Line(const Corners<float>& corners, Floats rightward)
      : top(between(corners.at[0], corners.at[1], rightward)),
        bottom(between(corners.at[2], corners.at[3], rightward)) {}
  Line(Floats top, Floats bottom) : top(top), bottom(bottom) {}

  Floats at(Floats downward) const { return between(top, bottom, downward); }
};

// Class k's scores around row y.
inline Corners<float> scores_around(const ScoreMap& map, const Columns& columns, Index y, Index k) {
  const Index stride = map.across.sources;
  const float* plane = map.planes + k * map.down.sources * stride;
  Corners<float> corners =
      columns.corners(plane + map.down.before[y] * stride, plane + map.down.after[y] * stride);
  MAVISEG_UNROLL
  for (Floats& each : corners.at) each = larger(each, splat(kLowestScore));
  return corners;
}

// The inverse of the weight that this difference in colour gets. Swapping red and blue changes no
// bit of it, so BGR needs no conversion.
inline Floats unlikeness(Floats red, Floats green, Floats blue, float contrast) {
  const Floats squares = multiply_add(green, green, red * red + blue * blue);
  const Floats root = multiply_add(squares, splat(1 / (contrast * contrast)), splat(1.0f));
  return root * root;
}

struct Colours {
  Floats red, green, blue;
};

// Of the pixels from (x, y) on. Past the end of the row, its last pixel repeats.
inline Colours colours_of(const Photograph& photo, Index width, Index x, Index y) {
  const uint8_t* first = photo.data + y * photo.row_stride + x * photo.pixel_stride;
  Ints channels[3] = {};
  if (photo.pixel_stride == 3 && photo.colour_stride == 1 && 3 * x + 4 * kLanes <= 3 * width) {
    // A pixel's three bytes lie within two neighbouring words.
    const Floats words = load_as<Floats>(first);
    const Ints word = 3 * lane_numbers() >> 2;
    const Words shift = (Words)(3 * lane_numbers() & 3) * 8;
    const Words low = (Words)permute(words, word), high = (Words)permute(words, word + 1) << 8;
    const Words pixels = (low >> shift) | (high << (24 - shift));
    for (int k = 0; k < 3; ++k) channels[k] = (Ints)((pixels >> 8 * k) & 255);
  } else if (photo.pixel_stride == 4 && photo.colour_stride == 1 && x + kLanes < width) {
    // The row's last pixel is left out, since nothing may follow its third byte.
    const Words pixels = load_as<Words>(first);
    for (int k = 0; k < 3; ++k) channels[k] = (Ints)((pixels >> 8 * k) & 255);
  } else if (photo.pixel_stride == 1 && x + kLanes <= width) {
    for (Index k = 0; k < 3; ++k) {
      const auto bytes = load_as<VectorOf<uint8_t, kLanes>::type>(first + k * photo.colour_stride);
      channels[k] = __builtin_convertvector(__builtin_convertvector(bytes, HalfWords), Ints);
    }
  } else {
    for (Index lane = 0; lane < kLanes; ++lane) {
      const uint8_t* pixel = first + smaller(lane, width - 1 - x) * photo.pixel_stride;
      for (Index k = 0; k < 3; ++k) channels[k][lane] = pixel[k * photo.colour_stride];
    }
  }
  return {__builtin_convertvector(channels[0], Floats),
          __builtin_convertvector(channels[1], Floats),
          __builtin_convertvector(channels[2], Floats)};
}

}  // namespace
}  // namespace maviseg
