/* The inner loops of the kernels. Each file in loops/ is compiled in single and in double precision, and each
 * of those for any processor and for AVX2 with FMA. Without GCC's extensions, or under QSUPER_PLAIN_C, they are
 * plain C11. On x86, loops/x86.h has faster forms of a few. */
#ifndef QSUPER_SIMD_H
#define QSUPER_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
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
#define QS_UNROLLED _Pragma("GCC unroll 16")
#define QS_PREFETCH(address) __builtin_prefetch(address, 0, 2)
#endif

static int qs_avx2 = 0, qs_avx512 = 0;

/* GCC on Windows does not align the stack for AVX. */
#if defined(__x86_64__) && !defined(_WIN32) && !QS_PLAIN
#define QS_X86 1
static inline int qs_choose_path(void) {
    const char *portable = getenv("QSUPER_PORTABLE"), *wide = getenv("QSUPER_AVX512");
    qs_avx2 = !(portable && portable[0] == '1') && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    qs_avx512 = qs_avx2 && !(wide && wide[0] == '0') && __builtin_cpu_supports("avx512dq");
    return qs_avx2;
}
#define QS_DISPATCH(name, parameters, arguments) \
    __attribute__((target("avx2,fma"), unused)) static void QS(name##_avx2) parameters { QS(name##_body) arguments; } \
    static inline void QS(name) parameters { if (qs_avx2) QS(name##_avx2) arguments; else QS(name##_body) arguments; }
#else
#define QS_X86 0
static inline int qs_choose_path(void) { return qs_avx2 || qs_avx512; }
#define QS_DISPATCH(name, parameters, arguments) static inline void QS(name) parameters { QS(name##_body) arguments; }
#endif

/* The number of set bits modulo 4, without the library call that a portable popcount makes. */
QS_INLINE int qs_turns(unsigned long long bits) {
    bits -= (bits >> 1) & 0x5555555555555555ULL;
    bits = (bits & 0x3333333333333333ULL) + ((bits >> 2) & 0x3333333333333333ULL);
    return (int)((((bits + (bits >> 4)) & 0x0f0f0f0f0f0f0f0fULL) * 0x0101010101010101ULL) >> 56) & 3;
}

/* Up to eight X masks with one highest bit, the pivot. They differ in the last three bits only, and so meet the same
 * few kets at the same time. Each has a slot of cells, padded so that the slots fall in different sets of the cache. */
typedef struct { ptrdiff_t pairs, pivot, count, x[8]; } qs_band;
#define QS_SLOT(band) ((band).pairs + 1)

/* A product state: for each of the leading qubits a code that picks one of its kets, and then the ket of all the rest. */
typedef struct { const void *kets, *tail; const unsigned char *codes; ptrdiff_t dim, heads, kinds; } qs_product;
#define QS_KET(row, qubit) (4 * ((qubit) * (row)->kinds + (row)->codes[qubit]))

/* A real square matrix in compressed sparse rows. */
typedef struct { const int *starts, *columns; const void *entries; ptrdiff_t size; } qs_sparse;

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

#if QS_X86
#include "loops/x86.h"
#define QS_WIDEST(name) (qs_avx512 ? qs_##name##_wide : qs_##name##_single)
#define QS_TRANSPOSE_SINGLE (qs_avx2 ? qs_transpose_shuffled : qs_transpose_single)
#else
#define QS_WIDEST(name) qs_##name##_single
#define QS_TRANSPOSE_SINGLE qs_transpose_single
#endif

#endif
