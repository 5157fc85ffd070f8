// Built with AVX-512 F, BW, DQ, VL and VNNI.
#define MAVISEG_VNNI 1
#include "avx512.h"

const maviseg::Kernels maviseg::kAvx512Kernels = maviseg::make_table("avx512");
