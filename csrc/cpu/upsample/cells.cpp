#include "upsample/cells.h"

#include "upsample/taps.h"

namespace maviseg {
namespace {

// A cell holds the pixels whose centres lie in it.
Index first_pixel(Index cell, Index cells, Index pixels) {
  return (2 * cell * pixels + cells - 1) / (2 * cells);
}

void add_bytes(const uint8_t* __restrict bytes, Index count, Index stride, float* __restrict sums) {
  if (stride == 1) {
    for (Index i = 0; i < count; ++i) sums[i] += bytes[i];
  } else {
    for (Index i = 0; i < count; ++i) sums[i] += bytes[i * stride];
  }
}

void average_colours(const Context& context, const Photograph& photo, Index height, Index width,
                     const BorderedPlanes<float>& colours) {
  // The columns' sums are interleaved if the pixels are.
  const bool packed =
      (photo.pixel_stride == 3 || photo.pixel_stride == 4) && photo.colour_stride == 1;
  const Index pixel_step = packed ? photo.pixel_stride : 1, colour_step = packed ? 1 : width;
  const Index row_bytes = (width - 1) * pixel_step + 2 * colour_step + 1;
  std::vector<Index> lefts(colours.columns + 1);
  for (Index cell = 0; cell <= colours.columns; ++cell)
    lefts[cell] = first_pixel(cell, colours.columns, width);
  context.for_each(colours.rows, 4, [&](Index cell_row) {
    const Index top = first_pixel(cell_row, colours.rows, height);
    const Index bottom = first_pixel(cell_row + 1, colours.rows, height);
    std::vector<float> column_sums(row_bytes);
    for (Index y = top; y < bottom; ++y) {
      const uint8_t* line = photo.data + y * photo.row_stride;
      if (packed) add_bytes(line, row_bytes, 1, column_sums.data());
      for (Index k = 0; !packed && k < 3; ++k) {
        add_bytes(line + k * photo.colour_stride, width, photo.pixel_stride,
                  &column_sums[k * width]);
      }
    }
    for (Index cell = 0; cell < colours.columns; ++cell) {
      double sums[3] = {};
      for (Index x = lefts[cell]; x < lefts[cell + 1]; ++x) {
        for (Index k = 0; k < 3; ++k) sums[k] += column_sums[x * pixel_step + k * colour_step];
      }
      const double share = 1.0 / ((bottom - top) * (lefts[cell + 1] - lefts[cell]));
      for (Index k = 0; k < 3; ++k)
        colours.row(cell_row, k)[cell] = static_cast<float>(sums[k] * share);
    }
    colours.extend(cell_row);
  });
}

void choose_contenders(const Context& context, const ScorePlanes& scores, const Sampling& sampling,
                       const BorderedPlanes<int32_t>& contenders,
                       const BorderedPlanes<float>& unary) {
  const TapTables taps(scores.rows, scores.columns, unary.rows, unary.columns, sampling);
  const ScoreMap map{scores.data, scores.classes, taps.down, taps.across};
  const std::vector<Band> bands = bands_of(map.down);
  context.for_each(bands.size(), 2, [&](Index i) {
    const Band band = bands[i];
    context.kernels.choose_contenders(map, band, {unary.count, unary.plane, unary.stride},
                                      contenders.row(0), unary.row(0));
    for (Index y = band.first; y < band.first + band.rows; ++y)
      contenders.extend(y), unary.extend(y);
  });
}

// Then a slot means the same class in every cell, and neighbours' slots need no matching.
bool alike_everywhere(const BorderedPlanes<int32_t>& contenders) {
  int32_t differences = 0;
  for (Index y = 0; y < contenders.rows && !differences; ++y) {
    for (Index slot = 0; slot < contenders.count; ++slot) {
      const int32_t first = *contenders.row(0, slot), *row = contenders.row(y, slot);
      for (Index x = 0; x < contenders.columns; ++x) differences |= row[x] ^ first;
    }
  }
  return !differences;
}

void run_mean_field(const Context& context, const EdgeFilter& filter,
                    const BorderedPlanes<float>& unary, const Cells& cells) {
  std::vector<Index> offsets;
  for (Index distance = 1; distance <= unary.border; distance *= 2) {
    for (const Index place : {0, 1, 2, 3, 5, 6, 7, 8}) {
      offsets.push_back(distance * ((place / 3 - 1) * unary.stride + place % 3 - 1));
    }
  }
  const CellRow row{round_up(unary.columns, kMaxLanes), unary.count, unary.plane,
                    Index(offsets.size()), offsets.data()};
  const Buffer<float> weights(unary.rows * row.width * row.neighbors);
  const BorderedPlanes<float> spare(unary.count, unary.rows, unary.columns, unary.border);
  const bool alike = alike_everywhere(cells.contenders);
  for (Index step = 0; step <= filter.steps; ++step) {
    const bool ends_here = (filter.steps - step) % 2 == 0;
    const auto &beliefs = ends_here ? cells.beliefs : spare,
               &before = ends_here ? spare : cells.beliefs;
    context.for_each(unary.rows, 8, [&](Index y) {
      float* own = weights.at(y * row.width * row.neighbors);
      if (step == 0) {
        context.kernels.weigh_neighbors(row, cells.colours.row(y), filter.cell_contrast,
                                        filter.pull, own);
      }
      const int32_t* contenders = cells.contenders.row(y);
      context.kernels.mean_field_step(row, alike ? nullptr : contenders, unary.row(y), own,
                                      step ? before.row(y) : nullptr, beliefs.row(y));
      beliefs.extend(y);
      if (step == filter.steps)
        context.kernels.find_winners(row, contenders, beliefs.row(y), cells.winners.row(y));
    });
  }
}

}  // namespace

Cells settle_cells(const Context& context, const ScorePlanes& scores, const Photograph& photograph,
                   const ReadoutPlan& plan, const EdgeFilter& filter) {
  const Index rows = plan.cell_rows, columns = plan.cell_columns;
  const Index slots = std::min(scores.classes, kContenders), border = 1 << (filter.distances - 1);
  Cells cells{{3, rows, columns, border},
              {slots, rows, columns, border},
              {slots, rows, columns, border},
              {1, rows, columns, border}};
  const BorderedPlanes<float> unary(slots, rows, columns, border);
  average_colours(context, photograph, plan.height, plan.width, cells.colours);
  choose_contenders(context, scores, plan.tokens_to_cells, cells.contenders, unary);
  run_mean_field(context, filter, unary, cells);
  return cells;
}

}  // namespace maviseg
