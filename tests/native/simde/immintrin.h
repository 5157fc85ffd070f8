// For `make check-avx512`: the AVX-512 file gets SIMDe's emulation in place of the instructions.
#pragma GCC system_header

#if MAVISEG_VECTOR_BYTES == 64 && !defined(SIMDE_ENABLE_NATIVE_ALIASES)
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#define __m512 simde__m512
#define __m512i simde__m512i
// SIMDe 0.7.4 gives this alias the arguments of the masked form.
#undef _mm512_madd_epi16
#define _mm512_madd_epi16 simde_mm512_madd_epi16
// And it has no alias for this one.
#undef _mm512_shuffle_f32x4
#define _mm512_shuffle_f32x4 simde_mm512_shuffle_f32x4
#else
#include_next <immintrin.h>

#include "tiles.h"
#endif
