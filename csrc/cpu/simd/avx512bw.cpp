// Built with AVX-512 F, BW, DQ and VL, for Skylake servers, which have no VNNI.
#define MAVISEG_VNNI 0
#include "avx512.h"

const maviseg::Kernels maviseg::kAvx512BwKernels = maviseg::make_table("avx512bw");
