/* Inner loops of the Pauli kernels, compiled twice: for any processor, and for AVX2 with FMA.
 *
 * A cell is four complex numbers, real parts first. The four lanes never mix, so an XOR of
 * indices moves whole cells and needs no shuffle. */
#ifndef QSUPER_SIMD_H
#define QSUPER_SIMD_H

#include <stddef.h>
#include <stdlib.h>

typedef double qs_lanes __attribute__((vector_size(32), aligned(8), may_alias));
typedef struct { qs_lanes re, im; } qs_cell;

#define QS_INLINE static inline __attribute__((always_inline))

static int qs_avx2 = 0;

#if defined(__x86_64__)
static inline int qs_choose_path(void) {
    const char *portable = getenv("QSUPER_PORTABLE");
    qs_avx2 = !(portable && portable[0] == '1') && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    return qs_avx2;
}
#define QS_DISPATCH(name, parameters, arguments) \
    __attribute__((target("avx2,fma"), unused)) static void name##_avx2 parameters { name##_body arguments; } \
    static inline void name parameters { if (qs_avx2) name##_avx2 arguments; else name##_body arguments; }
#else
static inline int qs_choose_path(void) { return qs_avx2; }
#define QS_DISPATCH(name, parameters, arguments) static inline void name parameters { name##_body arguments; }
#endif

/* The index with a zero put in at the single bit `pivot`; a pivot of 0 changes nothing. */
QS_INLINE ptrdiff_t qs_spread(ptrdiff_t index, ptrdiff_t pivot) { return index + (index & -pivot); }

/* Unnormalised Walsh-Hadamard transform of `count` cells, two stages a pass. */
QS_INLINE void qs_transform_body(double *cells, ptrdiff_t count) {
    qs_lanes *v = (qs_lanes *)cells;
    ptrdiff_t size = 2 * count, h = 2;
    for (; 4 * h <= size; h *= 4)
        for (ptrdiff_t start = 0; start < size; start += 4 * h)
            for (ptrdiff_t i = start; i < start + h; i++) {
                qs_lanes a = v[i] + v[i + h], b = v[i] - v[i + h];
                qs_lanes c = v[i + 2 * h] + v[i + 3 * h], d = v[i + 2 * h] - v[i + 3 * h];
                v[i] = a + c, v[i + h] = b + d, v[i + 2 * h] = a - c, v[i + 3 * h] = b - d;
            }
    if (h < size)
        for (ptrdiff_t i = 0; i < h; i++) {
            qs_lanes a = v[i], b = v[i + h];
            v[i] = a + b, v[i + h] = a - b;
        }
}
QS_DISPATCH(qs_transform, (double *cells, ptrdiff_t count), (cells, count))

/* out[k] = sum_a conj(left[i,a]) right[j,a] + left[j,a] conj(right[i,a]), for the k-th pair i, j = i ^ x. */
QS_INLINE void qs_correlate_body(const double *left, const double *right, double *out,
                                 ptrdiff_t pairs, ptrdiff_t rank, ptrdiff_t x) {
    for (ptrdiff_t k = 0; k < pairs; k++) {
        ptrdiff_t i = qs_spread(k, x & -x), j = i ^ x;
        const qs_cell *li = (const qs_cell *)left + i * rank, *lj = (const qs_cell *)left + j * rank;
        const qs_cell *ri = (const qs_cell *)right + i * rank, *rj = (const qs_cell *)right + j * rank;
        qs_lanes re1 = {0}, re2 = {0}, im1 = {0}, im2 = {0};
        for (ptrdiff_t a = 0; a < rank; a++) {
            re1 += li[a].re * rj[a].re, re2 += lj[a].re * ri[a].re;
            im1 += li[a].re * rj[a].im, im2 += lj[a].im * ri[a].re;
            re1 += li[a].im * rj[a].im, re2 += lj[a].im * ri[a].im;
            im1 -= li[a].im * rj[a].re, im2 -= lj[a].re * ri[a].im;
        }
        ((qs_cell *)out)[k].re = re1 + re2, ((qs_cell *)out)[k].im = im1 + im2;
    }
}
QS_DISPATCH(qs_correlate,
            (const double *left, const double *right, double *out, ptrdiff_t pairs, ptrdiff_t rank, ptrdiff_t x),
            (left, right, out, pairs, rank, x))

/* out[i,a] += h[k] kets[j,a] and out[j,a] += conj(h[k]) kets[i,a], for the same pairs. */
QS_INLINE void qs_exchange_body(const double *h, const double *kets, double *out,
                                ptrdiff_t pairs, ptrdiff_t rank, ptrdiff_t x) {
    for (ptrdiff_t k = 0; k < pairs; k++) {
        ptrdiff_t i = qs_spread(k, x & -x), j = i ^ x;
        const qs_cell *ki = (const qs_cell *)kets + i * rank, *kj = (const qs_cell *)kets + j * rank;
        qs_cell *oi = (qs_cell *)out + i * rank, *oj = (qs_cell *)out + j * rank;
        qs_lanes re = ((const qs_cell *)h)[k].re, im = ((const qs_cell *)h)[k].im;
        for (ptrdiff_t a = 0; a < rank; a++) {
            qs_lanes ir = ki[a].re, ii = ki[a].im, jr = kj[a].re, ji = kj[a].im;
            oi[a].re = oi[a].re + re * jr - im * ji, oi[a].im = oi[a].im + re * ji + im * jr;
            oj[a].re = oj[a].re + re * ir + im * ii, oj[a].im = oj[a].im + re * ii - im * ir;
        }
    }
}
QS_DISPATCH(qs_exchange,
            (const double *h, const double *kets, double *out, ptrdiff_t pairs, ptrdiff_t rank, ptrdiff_t x),
            (h, kets, out, pairs, rank, x))

#endif
