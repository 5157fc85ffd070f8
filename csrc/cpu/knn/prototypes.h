// The tokens' similarities to a bank's prototypes, taken in float while their rows are being read.
#pragma once

#include "knn/rows.h"

namespace maviseg {

// count x channels values, times `scale`.
struct Prototypes {
  const float* values = nullptr;
  Index count = 0, channels = 0;
  float scale = 1;
};

class PrototypeMatcher {
 public:
  // For rows that are as long as these, and have had `centre` taken from them.
  PrototypeMatcher(const Context& context, const Prototypes& prototypes, const Rows& rows,
                   const float* centre);

  // Writes count x prototypes dot products of the unit rows.
  void match(const float* centred, const bool* nonzero, Index count, float* out) const;

 private:
  const Kernels& kernels_;
  const Prototypes prototypes_;
  const Index depth_, width_, panel_, columns_;
  const Buffer<float> panels_, centre_part_;
};

}  // namespace maviseg
