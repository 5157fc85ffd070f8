#include "upsample/upsample.h"

#include "upsample/cells.h"
#include "upsample/taps.h"

namespace maviseg {
namespace {

// In bands: about as many rows as the tallest has.
Index grain_for(const std::vector<Band>& bands, Index height) {
  return divide_up(kTallestBand * bands.size(), height);
}

template <class Body>
void for_bands(const Context& context, const Taps& down, Body body) {
  const std::vector<Band> bands = bands_of(down);
  context.for_each(bands.size(), grain_for(bands, down.targets), [&](Index i) { body(bands[i]); });
}

void label_bilinear(const Context& context, const ScoreMap& map, Labels labels) {
  const std::vector<Band> bands = bands_of(map.down);
  context.share(bands.size(), grain_for(bands, map.down.targets), [&](Ranges& ranges) {
    const Buffer<float> scratch(map.classes * kScratchPerClass);
    ranges.drain([&](Index first, Index last) {
      for (Index i = first; i < last; ++i)
        context.kernels.label_bilinear(map, bands[i], scratch.data(), labels);
    });
  });
}

void read_out(const Context& context, const PixelValues& values, Labels labels,
              const SoftMasks& masks) {
  if (values.own) label_bilinear(context, *values.own, labels);
  if (!values.cells && !masks.count) return;
  for_bands(context, values.cells ? values.cells->down : values.own->down, [&](Band band) {
    if (values.cells) context.kernels.label_by_votes(values, band, labels);
    if (!masks.count) return;
    context.kernels.write_probabilities(values, band, labels, masks.classes, masks.count,
                                        masks.planes);
  });
}

}  // namespace

void upsample(const Context& context, const ScorePlanes& scores, const Photograph& photograph,
              const ReadoutPlan& plan, const EdgeFilter& filter, Labels labels,
              const SoftMasks& masks) {
  const Index height = plan.height, width = plan.width;
  const TapTables from_tokens(scores.rows, scores.columns, height, width, plan.tokens_to_pixels);
  const ScoreMap own{scores.data, scores.classes, from_tokens.down, from_tokens.across};
  if (!photograph.data) return read_out(context, {&own, nullptr, 0, height, width}, labels, masks);

  const Cells cells = settle_cells(context, scores, photograph, plan, filter);
  const TapTables from_cells(plan.cell_rows, plan.cell_columns, height, width,
                             plan.cells_to_pixels);
  const CellMap map{{cells.beliefs.count, cells.beliefs.plane, cells.beliefs.stride},
                    cells.colours.row(0),
                    cells.beliefs.row(0),
                    cells.contenders.row(0),
                    cells.winners.row(0),
                    from_cells.down,
                    from_cells.across,
                    photograph,
                    filter.pixel_contrast};
  const float pull = plan.logits ? filter.pixel_pull : 1;
  read_out(context, {plan.logits ? &own : nullptr, &map, pull, height, width}, labels, masks);
}

}  // namespace maviseg
