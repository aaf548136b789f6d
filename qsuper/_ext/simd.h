/* Inner loops of the sensing kernels, compiled twice: for any processor, and for AVX2 with FMA.
 *
 * A Pauli kernel's cell is four complex numbers, real parts first. The four lanes never mix, so an XOR of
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

/* Low ranks get unrolled copies, since a loop of three rounds costs as much as its arithmetic. */
#define QS_PAIR_LOOP (const double *in1, const double *in2, double *out, ptrdiff_t pairs, ptrdiff_t rank, ptrdiff_t x)
#define QS_DISPATCH_BY_RANK(name) \
    QS_INLINE void name##_body QS_PAIR_LOOP { \
        if (rank == 1) name##_loop(in1, in2, out, pairs, 1, x); \
        else if (rank == 2) name##_loop(in1, in2, out, pairs, 2, x); \
        else if (rank == 3) name##_loop(in1, in2, out, pairs, 3, x); \
        else if (rank == 4) name##_loop(in1, in2, out, pairs, 4, x); \
        else name##_loop(in1, in2, out, pairs, rank, x); \
    } \
    QS_DISPATCH(name, QS_PAIR_LOOP, (in1, in2, out, pairs, rank, x))

/* The number of set bits modulo 4, without the library call that a portable popcount makes. */
QS_INLINE int qs_turns(unsigned long long bits) {
    bits -= (bits >> 1) & 0x5555555555555555ULL;
    bits = (bits & 0x3333333333333333ULL) + ((bits >> 2) & 0x3333333333333333ULL);
    return (int)((((bits + (bits >> 4)) & 0x0f0f0f0f0f0f0f0fULL) * 0x0101010101010101ULL) >> 56) & 3;
}

/* The index with a zero put in at the single bit `pivot`; a pivot of 0 changes nothing. */
QS_INLINE ptrdiff_t qs_spread(ptrdiff_t index, ptrdiff_t pivot) { return index + (index & -pivot); }

/* Up to three stages of butterflies on lanes h apart, all in registers. */
QS_INLINE void qs_butterflies(qs_lanes *v, ptrdiff_t size, ptrdiff_t h, const int radix) {
    for (ptrdiff_t k = 0; k < size / radix; k++) {
        qs_lanes t[8], *first = v + k + (radix - 1) * (k & -h);
        _Pragma("GCC unroll 8") for (int n = 0; n < radix; n++) t[n] = first[n * h];
        _Pragma("GCC unroll 3") for (int span = 1; span < radix; span *= 2)
            _Pragma("GCC unroll 8") for (int n = 0; n < radix; n++)
                if (!(n & span)) {
                    qs_lanes a = t[n], b = t[n + span];
                    t[n] = a + b, t[n + span] = a - b;
                }
        _Pragma("GCC unroll 8") for (int n = 0; n < radix; n++) first[n * h] = t[n];
    }
}

/* Unnormalised Walsh-Hadamard transform of `count` cells. */
QS_INLINE void qs_transform_body(double *cells, ptrdiff_t count) {
    ptrdiff_t size = 2 * count, h = 2;
    for (; 8 * h <= size && 16 * h != size; h *= 8) qs_butterflies((qs_lanes *)cells, size, h, 8);
    for (; 4 * h <= size; h *= 4) qs_butterflies((qs_lanes *)cells, size, h, 4);
    if (h < size) qs_butterflies((qs_lanes *)cells, size, h, 2);
}
QS_DISPATCH(qs_transform, (double *cells, ptrdiff_t count), (cells, count))

/* out[k] = sum_a conj(left[i,a]) right[j,a] + left[j,a] conj(right[i,a]), for the k-th pair i, j = i ^ x. */
QS_INLINE void qs_correlate_loop(const double *left, const double *right, double *out,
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
QS_DISPATCH_BY_RANK(qs_correlate)

/* out[i,a] += h[k] kets[j,a] and out[j,a] += conj(h[k]) kets[i,a], for the same pairs. */
QS_INLINE void qs_exchange_loop(const double *h, const double *kets, double *out,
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
QS_DISPATCH_BY_RANK(qs_exchange)

/* Four entries, from `first`, of the products of a Hermitian matrix with `count` <= 3 kets; all interleaved. */
QS_INLINE void qs_apply_tile(const double *matrix, const double *kets, double *out,
                             ptrdiff_t dim, ptrdiff_t first, const int count) {
    qs_lanes by_re[3][2] = {{{0}}}, by_im[3][2] = {{{0}}};
    for (ptrdiff_t j = 0; j < dim; j++) {
        const qs_lanes *row = (const qs_lanes *)(matrix + 2 * (j * dim + first));
        qs_lanes low = row[0], high = row[1];
        for (int a = 0; a < count; a++) {
            double re = kets[2 * (a * dim + j)], im = kets[2 * (a * dim + j) + 1];
            by_re[a][0] += re * low, by_re[a][1] += re * high;
            by_im[a][0] += im * low, by_im[a][1] += im * high;
        }
    }
    for (int a = 0; a < count; a++)
        for (int half = 0; half < 2; half++) {
            qs_lanes re = by_re[a][half], im = by_im[a][half];
            *(qs_lanes *)(out + 2 * (a * dim + first + 2 * half)) +=
                (qs_lanes){re[0], -re[1], re[2], -re[3]} + (qs_lanes){im[1], im[0], im[3], im[2]};
        }
}

/* out[a] += matrix kets[a], read as conj(matrix)^T. BLAS would spend longer packing the matrix than using it. */
QS_INLINE void qs_apply_body(const double *matrix, const double *kets, double *out, ptrdiff_t dim, ptrdiff_t count) {
    for (ptrdiff_t a = 0; a < count; a += 3)
        for (ptrdiff_t first = 0; first + 4 <= dim; first += 4) {
            if (count - a == 1) qs_apply_tile(matrix, kets + 2 * a * dim, out + 2 * a * dim, dim, first, 1);
            else if (count - a == 2) qs_apply_tile(matrix, kets + 2 * a * dim, out + 2 * a * dim, dim, first, 2);
            else qs_apply_tile(matrix, kets + 2 * a * dim, out + 2 * a * dim, dim, first, 3);
            /* The tiles run down columns, which defeats the processor's own look-ahead to the next matrix. */
            for (ptrdiff_t line = 0; a == 0 && line < dim; line++)
                __builtin_prefetch((const void *)((size_t)matrix + 16 * (dim * dim + first * dim + 4 * line)), 0, 2);
        }
    for (ptrdiff_t a = 0; a < count; a++)
        for (ptrdiff_t i = dim - dim % 4; i < dim; i++)
            for (ptrdiff_t j = 0; j < dim; j++) {
                const double *entry = matrix + 2 * (j * dim + i), *ket = kets + 2 * (a * dim + j);
                out[2 * (a * dim + i)] += entry[0] * ket[0] + entry[1] * ket[1];
                out[2 * (a * dim + i) + 1] += entry[0] * ket[1] - entry[1] * ket[0];
            }
}
QS_DISPATCH(qs_apply, (const double *matrix, const double *kets, double *out, ptrdiff_t dim, ptrdiff_t count),
            (matrix, kets, out, dim, count))

#endif
