/* The inner loops of the kernels. Each file in loops/ is compiled in single and in double precision, and each
 * of those for any processor and for AVX2 with FMA. Without GCC's extensions, or under QSUPER_PLAIN_C, they are
 * plain C11. */
#ifndef QSUPER_SIMD_H
#define QSUPER_SIMD_H

#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#if (defined(QSUPER_PLAIN_C) && QSUPER_PLAIN_C) || defined(_MSC_VER) || !defined(__GNUC__)
#define QS_PLAIN 1
#define QS_INLINE static inline
#define QS_UNROLLED
#define QS_PREFETCH(address) (void)(address)
#else
#define QS_PLAIN 0
#define QS_INLINE static inline __attribute__((always_inline))
#define QS_UNROLLED _Pragma("GCC unroll 8")
#define QS_PREFETCH(address) __builtin_prefetch(address, 0, 2)
#endif

static int qs_avx2 = 0;

/* GCC on Windows does not align the stack for AVX. */
#if defined(__x86_64__) && !defined(_WIN32) && !QS_PLAIN
static inline int qs_choose_path(void) {
    const char *portable = getenv("QSUPER_PORTABLE");
    qs_avx2 = !(portable && portable[0] == '1') && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    return qs_avx2;
}
#define QS_DISPATCH(name, parameters, arguments) \
    __attribute__((target("avx2,fma"), unused)) static void QS(name##_avx2) parameters { QS(name##_body) arguments; } \
    static inline void QS(name) parameters { if (qs_avx2) QS(name##_avx2) arguments; else QS(name##_body) arguments; }
#else
static inline int qs_choose_path(void) { return qs_avx2; }
#define QS_DISPATCH(name, parameters, arguments) static inline void QS(name) parameters { QS(name##_body) arguments; }
#endif

/* The number of set bits modulo 4, without the library call that a portable popcount makes. */
QS_INLINE int qs_turns(unsigned long long bits) {
    bits -= (bits >> 1) & 0x5555555555555555ULL;
    bits = (bits & 0x3333333333333333ULL) + ((bits >> 2) & 0x3333333333333333ULL);
    return (int)((((bits + (bits >> 4)) & 0x0f0f0f0f0f0f0f0fULL) * 0x0101010101010101ULL) >> 56) & 3;
}

#define QS(name) qs_##name##_single
#define QS_REAL float
#define QS_CONJUGATE(v) {v[0], -v[1], v[2], -v[3], v[4], -v[5], v[6], -v[7]}
#define QS_SWAP_PARTS(v) {v[1], v[0], v[3], v[2], v[5], v[4], v[7], v[6]}
#include "loops/precision.h"

#define QS(name) qs_##name##_double
#define QS_REAL double
#define QS_CONJUGATE(v) {v[0], -v[1], v[2], -v[3]}
#define QS_SWAP_PARTS(v) {v[1], v[0], v[3], v[2]}
#include "loops/precision.h"

#endif
