#include "knn/prototypes.h"

namespace maviseg {

void match_prototypes(const Context& context, const Tokens& tokens, const Prototypes& prototypes,
                      float* out) {
  const Index count = prototypes.count, channels = prototypes.channels;
  constexpr Index kGrain = 96;
  const Selection everyone(tokens.rows);
  const Index panel = context.panel(), columns = round_up(count, panel);
  const Index depth = tokens.rows.depth(), width = tokens.rows.width;
  Buffer<float> panels(columns * depth, 0), centre_part(count);
  context.for_each(count, panel, [&](Index j) {
    float* column = panels.at(j / panel * panel * depth + j % panel);
    double dot = 0;
    for (Index k = 0; k < channels; ++k) {
      column[k * panel] = prototypes.values[j * channels + k];
      dot += double{column[k * panel]} * tokens.centre[k];
    }
    centre_part[j] = static_cast<float>(dot);
  });
  context.share(everyone.count, kGrain, [&](Ranges& ranges) {
    const Buffer<float> slice(kGrain * width), dots(kGrain * columns);
    ranges.drain([&](Index first, Index last) {
      for (Index s = 0; s < tokens.rows.slices; ++s) {
        everyone.restore(context.kernels, s, first, last, slice.data());
        context.kernels.multiply_float({last - first, columns, width, slice.data(), width, 1,
                                        panels.at(s * width * panel), depth * panel, panel,
                                        dots.data(), columns, s > 0});
      }
      for (Index token = first; token < last; ++token) {
        const float* own = dots.at((token - first) * columns);
        for (Index j = 0; j < count; ++j) {
          out[token * count + j] =
              tokens.nonzero[token] ? (own[j] + centre_part[j]) * prototypes.scale : 0;
        }
      }
    });
  });
}

}  // namespace maviseg
