#include "knn/prototypes.h"

namespace maviseg {

PrototypeMatcher::PrototypeMatcher(const Context& context, const Prototypes& prototypes,
                                   const Rows& rows, const float* centre)
    : kernels_(context.kernels),
      prototypes_(prototypes),
      depth_(rows.depth()),
      width_(rows.width),
      panel_(context.panel()),
      columns_(round_up(prototypes.count, panel_)),
      panels_(columns_ * depth_, 0),
      centre_part_(prototypes.count) {
  context.for_each(prototypes.count, panel_, [&](Index j) {
    const float* prototype = prototypes.values + j * prototypes.channels;
    float* column = panels_.at(j / panel_ * panel_ * depth_ + j % panel_);
    double dot = 0;
    for (Index k = 0; k < prototypes.channels; ++k) {
      column[k * panel_] = prototype[k];
      dot += double{prototype[k]} * centre[k];
    }
    centre_part_[j] = static_cast<float>(dot);
  });
}

void PrototypeMatcher::match(const float* centred, const bool* nonzero, Index count,
                             float* out) const {
  const Buffer<float> dots(count * columns_);
  for (Index k = 0; k < depth_; k += width_) {
    kernels_.multiply_float({count, columns_, width_, centred + k, depth_, 1,
                             panels_.at(k * panel_), depth_ * panel_, panel_, dots.data(), columns_,
                             k > 0});
  }
  for (Index i = 0; i < count; ++i, out += prototypes_.count) {
    for (Index j = 0; j < prototypes_.count; ++j) {
      out[j] = nonzero[i] ? (dots[i * columns_ + j] + centre_part_[j]) * prototypes_.scale : 0;
    }
  }
}

}  // namespace maviseg
