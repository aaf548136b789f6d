/* The busiest loops of single precision once more, with the shuffles that only intrinsics can name.
 *
 * In AVX-512 a whole cell is one register. Times a complex number a, it becomes Re(a) cell + Im(a) (i cell), where
 * i cell is the cell with its halves swapped and the first half negated. */
#include <immintrin.h>

#define QS_WIDE_TARGET __attribute__((target("avx2,fma,avx512f,avx512dq"), unused))
#define QS_WIDE_INLINE QS_WIDE_TARGET QS_INLINE
typedef float qs_whole __attribute__((vector_size(64), aligned(4), may_alias));

QS_WIDE_INLINE qs_whole qs_swapped(qs_whole cell) { return _mm512_shuffle_f32x4(cell, cell, 0x4e); }
QS_WIDE_INLINE qs_whole qs_twice(const float *row) { return _mm512_broadcast_f32x8(_mm256_loadu_ps(row)); }
QS_WIDE_INLINE qs_whole qs_signs(void) { return (qs_whole){-1, -1, -1, -1, -1, -1, -1, -1, 1, 1, 1, 1, 1, 1, 1, 1}; }

__attribute__((target("avx2"), unused))
static void qs_transpose_shuffled(const float *from, ptrdiff_t from_stride, float *to, ptrdiff_t to_stride) {
    for (int half = 0; half < 2; half++) {
        __m256 rows[4];
        QS_UNROLLED for (int n = 0; n < 4; n++) {
            __m256 low = _mm256_castps128_ps256(_mm_loadu_ps(from + n * from_stride + 4 * half));
            rows[n] = _mm256_insertf128_ps(low, _mm_loadu_ps(from + (n + 4) * from_stride + 4 * half), 1);
        }
        __m256 a = _mm256_unpacklo_ps(rows[0], rows[1]), b = _mm256_unpacklo_ps(rows[2], rows[3]);
        __m256 c = _mm256_unpackhi_ps(rows[0], rows[1]), d = _mm256_unpackhi_ps(rows[2], rows[3]);
        _mm256_storeu_ps(to + (4 * half + 0) * to_stride, _mm256_shuffle_ps(a, b, 0x44));
        _mm256_storeu_ps(to + (4 * half + 1) * to_stride, _mm256_shuffle_ps(a, b, 0xee));
        _mm256_storeu_ps(to + (4 * half + 2) * to_stride, _mm256_shuffle_ps(c, d, 0x44));
        _mm256_storeu_ps(to + (4 * half + 3) * to_stride, _mm256_shuffle_ps(c, d, 0xee));
    }
}

/* As in walsh.h. */
QS_WIDE_INLINE void qs_butterflies_wide(qs_whole *cells, ptrdiff_t count, ptrdiff_t h, const int radix) {
    for (ptrdiff_t k = 0; k < count / radix; k++) {
        qs_whole t[16], *first = cells + k + (radix - 1) * (k & -h);
        QS_UNROLLED for (int n = 0; n < radix; n++) t[n] = first[n * h];
        QS_UNROLLED for (int span = 1; span < radix; span *= 2)
            QS_UNROLLED for (int n = 0; n < radix; n++)
                if (!(n & span)) {
                    qs_whole a = t[n], b = t[n + span];
                    t[n] = a + b, t[n + span] = a - b;
                }
        QS_UNROLLED for (int n = 0; n < radix; n++) first[n * h] = t[n];
    }
}

QS_WIDE_TARGET static void qs_transform_wide(float *cells, ptrdiff_t count) {
    ptrdiff_t h = 1;
    if (count >= 64) qs_butterflies_wide((qs_whole *)cells, count, 1, 16), h = 16;
    if (count == 256) qs_butterflies_wide((qs_whole *)cells, count, 16, 16), h = 256;
    for (; 8 * h <= count; h *= 8) qs_butterflies_wide((qs_whole *)cells, count, h, 8);
    if (4 * h == count) qs_butterflies_wide((qs_whole *)cells, count, h, 4);
    if (2 * h == count) qs_butterflies_wide((qs_whole *)cells, count, h, 2);
}

/* As in pauli.h. */
QS_WIDE_INLINE void qs_correlate_wide_loop(const qs_whole *left, const qs_whole *right, qs_whole *out, ptrdiff_t dim,
                                           ptrdiff_t rank, ptrdiff_t x) {
    for (ptrdiff_t i = 0; i < dim; i++) {
        const float *li = (const float *)(left + i * rank);
        const qs_whole *rj = right + (i ^ x) * rank;
        qs_whole by_re = qs_twice(li) * rj[0], by_im = qs_twice(li + 8) * rj[0];
        for (ptrdiff_t a = 1; a < rank; a++) by_re += qs_twice(li + 16 * a) * rj[a], by_im += qs_twice(li + 16 * a + 8) * rj[a];
        out[i] = by_re - qs_signs() * qs_swapped(by_im);
    }
}

QS_WIDE_INLINE void qs_exchange_wide_loop(const qs_whole *h, const qs_whole *kets, qs_whole *out, ptrdiff_t dim,
                                          ptrdiff_t rank, ptrdiff_t x) {
    for (ptrdiff_t i = 0; i < dim; i++) {
        const qs_whole re = qs_twice((const float *)(h + i)), im = qs_signs() * qs_twice((const float *)(h + i) + 8);
        const qs_whole *kj = kets + (i ^ x) * rank;
        for (ptrdiff_t a = 0; a < rank; a++) out[i * rank + a] = out[i * rank + a] + re * kj[a] + im * qs_swapped(kj[a]);
    }
}

#define QS_WIDE_AT(name, rank) qs_##name##_wide_loop((const qs_whole *)in1, (const qs_whole *)in2, (qs_whole *)out, dim, rank, x)
#define QS_WIDE_DIAGONAL(name) \
    QS_WIDE_TARGET static void qs_##name##_wide(const float *in1, const float *in2, float *out, ptrdiff_t dim, \
                                                ptrdiff_t rank, ptrdiff_t x) { QS_UNROLLED_RANKS(name, QS_WIDE_AT) }
QS_WIDE_DIAGONAL(correlate)
QS_WIDE_DIAGONAL(exchange)

/* The same for pairs, and for `some` of the operators: as many as stay in registers while the masks of a band go by. */
QS_WIDE_INLINE void qs_correlate_some(const qs_whole *left, const qs_whole *right, qs_whole *out, const qs_band band,
                                      ptrdiff_t rank, const int some, const int fresh) {
    for (ptrdiff_t k = 0; k < band.pairs; k++) {
        ptrdiff_t i = QS_PAIR(k, band.pivot);
        qs_whole li[4], ri[4], li_swapped[4], ri_swapped[4];
        QS_UNROLLED for (int a = 0; a < some; a++) {
            li[a] = left[i * rank + a], li_swapped[a] = qs_swapped(li[a]);
            ri[a] = right[i * rank + a], ri_swapped[a] = qs_swapped(ri[a]);
        }
        for (ptrdiff_t member = 0; member < band.count; member++) {
            const qs_whole *lj = left + (i ^ band.x[member]) * rank, *rj = right + (i ^ band.x[member]) * rank;
            qs_whole straight = li[0] * rj[0] + ri[0] * lj[0], crossed = li_swapped[0] * rj[0] + ri_swapped[0] * lj[0];
            QS_UNROLLED for (int a = 1; a < some; a++) {
                straight += li[a] * rj[a], crossed += li_swapped[a] * rj[a];
                straight += ri[a] * lj[a], crossed += ri_swapped[a] * lj[a];
            }
            /* The real part is the sum of the halves of `straight`, and the imaginary one the rise across `crossed`. */
            qs_whole first = _mm512_shuffle_f32x4(straight, crossed, 0x44);
            qs_whole total = (qs_whole)_mm512_shuffle_f32x4(straight, crossed, 0xee) - qs_signs() * first;
            qs_whole *target = out + member * QS_SLOT(band) + k;
            if (!fresh) total += *target;
            *target = total;
        }
    }
}

QS_WIDE_INLINE void qs_exchange_some(const qs_whole *h, const qs_whole *kets, qs_whole *out, const qs_band band,
                                     ptrdiff_t rank, const int some, const int fresh) {
    for (ptrdiff_t k = 0; k < band.pairs; k++) {
        ptrdiff_t i = QS_PAIR(k, band.pivot);
        qs_whole ki[4], ki_turned[4], by_real[4], by_imaginary[4];
        QS_UNROLLED for (int a = 0; a < some; a++) {
            ki[a] = kets[i * rank + a], ki_turned[a] = qs_signs() * qs_swapped(ki[a]);
            by_real[a] = by_imaginary[a] = (qs_whole){0};
        }
        for (ptrdiff_t member = 0; member < band.count; member++) {
            const float *parts = (const float *)(h + member * QS_SLOT(band) + k);
            const qs_whole re = qs_twice(parts), im = qs_twice(parts + 8), *kj = kets + (i ^ band.x[member]) * rank;
            qs_whole *oj = out + (i ^ band.x[member]) * rank;
            QS_UNROLLED for (int a = 0; a < some; a++) {
                by_real[a] += re * kj[a], by_imaginary[a] += im * kj[a];
                oj[a] = oj[a] + re * ki[a] - im * ki_turned[a];
            }
        }
        QS_UNROLLED for (int a = 0; a < some; a++)
            out[i * rank + a] += by_real[a] + qs_signs() * qs_swapped(by_imaginary[a]);
    }
}

#define QS_IN_FOURS(loop, first, second, third) \
    if (rank == 1) loop(first, second, third, *band, 1, 1, 1); \
    else if (rank == 2) loop(first, second, third, *band, 2, 2, 1); \
    else if (rank == 3) loop(first, second, third, *band, 3, 3, 1); \
    else if (rank - a >= 4) loop(first, second, third, *band, rank, 4, a == 0); \
    else if (rank - a == 3) loop(first, second, third, *band, rank, 3, 0); \
    else if (rank - a == 2) loop(first, second, third, *band, rank, 2, 0); \
    else loop(first, second, third, *band, rank, 1, 0)

QS_WIDE_TARGET static void qs_correlate_pairs_wide(const float *left, const float *right, float *out,
                                                   const qs_band *band, ptrdiff_t rank) {
    for (ptrdiff_t a = 0; a < rank; a += 4) {
        QS_IN_FOURS(qs_correlate_some, (const qs_whole *)left + a, (const qs_whole *)right + a, (qs_whole *)out);
    }
}

QS_WIDE_TARGET static void qs_exchange_pairs_wide(const float *h, const float *kets, float *out, const qs_band *band,
                                                  ptrdiff_t rank) {
    for (ptrdiff_t a = 0; a < rank; a += 4) {
        QS_IN_FOURS(qs_exchange_some, (const qs_whole *)h, (const qs_whole *)kets + a, (qs_whole *)out + a);
    }
}

/* As in product.h. */
QS_WIDE_TARGET static void qs_descend_wide(float *tree, float *leaf, const qs_product *row, ptrdiff_t first) {
    ptrdiff_t count = (row->dim >> (first + 1)) * QS_STRIP;
    qs_whole *low = (qs_whole *)tree + QS_LEVEL(row->dim, first);
    for (ptrdiff_t q = first; q < row->heads; q++, low += 2 * count, count /= 2) {
        const float *ket = (const float *)row->kets + QS_KET(row, q), ar = ket[0], br = ket[2];
        const qs_whole ai = -ket[1] * qs_signs(), bi = -ket[3] * qs_signs(), *high = low + count;
        qs_whole *target = low + 2 * count;
        for (ptrdiff_t strip = 0; strip < count; strip += QS_STRIP)
            QS_UNROLLED for (ptrdiff_t i = strip; i < strip + QS_STRIP; i++)
                target[i] = ar * low[i] + (br * high[i] + qs_swapped(ai * low[i] + bi * high[i]));
    }
    const float *tail = row->tail;
    qs_whole by_re[QS_STRIP] = {{0}}, by_im[QS_STRIP] = {{0}};
    for (ptrdiff_t j = 0; j < row->dim >> row->heads; j++, low += QS_STRIP)
        QS_UNROLLED for (int i = 0; i < QS_STRIP; i++) by_re[i] += tail[2 * j] * low[i], by_im[i] += tail[2 * j + 1] * low[i];
    QS_UNROLLED for (int i = 0; i < QS_STRIP; i++) ((qs_whole *)leaf)[i] = by_re[i] + qs_signs() * qs_swapped(by_im[i]);
}

QS_WIDE_INLINE void qs_expand_wide(const qs_whole *source, qs_whole *low, const float *ket, ptrdiff_t count,
                                   const int fresh) {
    const float ar = ket[0], br = ket[2];
    const qs_whole ai = ket[1] * qs_signs(), bi = ket[3] * qs_signs();
    qs_whole *high = low + count;
    for (ptrdiff_t strip = 0; strip < count; strip += QS_STRIP)
        QS_UNROLLED for (ptrdiff_t i = strip; i < strip + QS_STRIP; i++) {
            qs_whole cell = source[i], swapped = qs_swapped(cell);
            if (fresh) low[i] = ar * cell - ai * swapped, high[i] = br * cell - bi * swapped;
            else low[i] = low[i] + ar * cell - ai * swapped, high[i] = high[i] + br * cell - bi * swapped;
        }
}

QS_WIDE_INLINE void qs_spread_wide(const qs_whole *leaf, qs_whole *level, const float *tail, ptrdiff_t count,
                                   const int fresh) {
    qs_whole cells[QS_STRIP], turned[QS_STRIP];
    QS_UNROLLED for (int i = 0; i < QS_STRIP; i++) cells[i] = leaf[i], turned[i] = qs_signs() * qs_swapped(leaf[i]);
    for (ptrdiff_t j = 0; j < count; j++, level += QS_STRIP) {
        const float re = tail[2 * j], im = tail[2 * j + 1];
        QS_UNROLLED for (int i = 0; i < QS_STRIP; i++)
            level[i] = (fresh ? re * cells[i] : level[i] + re * cells[i]) - im * turned[i];
    }
}

QS_WIDE_TARGET static void qs_ascend_wide(float *tree, const float *leaf, const qs_product *row, ptrdiff_t last,
                                          unsigned long filled) {
    const ptrdiff_t tails = row->dim >> row->heads;
    qs_whole *level = (qs_whole *)tree + QS_LEVEL(row->dim, row->heads);
    if (filled >> row->heads & 1) qs_spread_wide((const qs_whole *)leaf, level, row->tail, tails, 0);
    else qs_spread_wide((const qs_whole *)leaf, level, row->tail, tails, 1);
    for (ptrdiff_t q = row->heads - 1, count = tails * QS_STRIP; q >= last; q--, level -= 2 * count, count *= 2) {
        const float *ket = (const float *)row->kets + QS_KET(row, q);
        if (filled >> q & 1) qs_expand_wide(level, level - 2 * count, ket, count, 0);
        else qs_expand_wide(level, level - 2 * count, ket, count, 1);
    }
}

/* As in outcomes.h. */
QS_WIDE_TARGET static void qs_rotate_wide(float *kets, const float *matrix, ptrdiff_t count, ptrdiff_t half) {
    qs_whole re[4], im[4];
    QS_UNROLLED for (int n = 0; n < 4; n++)
        re[n] = qs_twice(matrix + 16 * n), im[n] = qs_signs() * qs_twice(matrix + 16 * n + 8);
    for (ptrdiff_t k = 0; k < count / 2; k++) {
        qs_whole *place = (qs_whole *)kets + QS_LOWER(k, half), low = place[0], high = place[half];
        qs_whole low_swapped = qs_swapped(low), high_swapped = qs_swapped(high);
        place[0] = re[0] * low + re[1] * high + im[0] * low_swapped + im[1] * high_swapped;
        place[half] = re[2] * low + re[3] * high + im[2] * low_swapped + im[3] * high_swapped;
    }
}

/* As in dense.h, on four cache lines of entries at a time. Here a register holds eight interleaved numbers. */
QS_WIDE_INLINE void qs_apply_lines(const float *matrix, const float *kets, float *out, ptrdiff_t dim, size_t ahead,
                                   const int count) {
    qs_whole by_re[3][4] = {{{0}}}, by_im[3][4] = {{{0}}};
    for (ptrdiff_t j = 0; j < dim; j++) {
        const qs_whole *row = (const qs_whole *)(matrix + 2 * j * dim);
        QS_UNROLLED for (int n = 0; n < 4; n++) QS_PREFETCH((const void *)(ahead + 64 * (4 * j + n)));
        QS_UNROLLED for (int a = 0; a < count; a++)
            QS_UNROLLED for (int n = 0; n < 4; n++)
                by_re[a][n] += kets[2 * (a * dim + j)] * row[n], by_im[a][n] += kets[2 * (a * dim + j) + 1] * row[n];
    }
    QS_UNROLLED for (int a = 0; a < count; a++)
        QS_UNROLLED for (int n = 0; n < 4; n++) {
            qs_whole swapped = _mm512_permute_ps(by_im[a][n], 0xb1);
            ((qs_whole *)(out + 2 * a * dim))[n] += _mm512_fmsubadd_ps(_mm512_set1_ps(1), swapped, by_re[a][n]);
        }
}

QS_WIDE_TARGET static void qs_apply_wide(const float *matrix, const float *kets, float *out, ptrdiff_t dim,
                                         ptrdiff_t count) {
    if (dim % 32) qs_apply_single(matrix, kets, out, dim, count);
    else for (ptrdiff_t a = 0; a < count; a += 3)
        for (ptrdiff_t first = 0; first < dim; first += 32) {
            size_t ahead = (size_t)matrix + 2 * sizeof(float) * (dim + first) * dim;
            const float *lines = matrix + 2 * first, *some = kets + 2 * a * dim;
            if (count - a == 1) qs_apply_lines(lines, some, out + 2 * (a * dim + first), dim, ahead, 1);
            else if (count - a == 2) qs_apply_lines(lines, some, out + 2 * (a * dim + first), dim, ahead, 2);
            else qs_apply_lines(lines, some, out + 2 * (a * dim + first), dim, ahead, 3);
        }
}
