/* Operations on one qubit at a time, for a panel of circuits: one in each lane, each with its own 2 x 2 matrix. */

/* The lower index of the k-th pair of entries that lie `half` apart. */
#define QS_LOWER(k, half) ((k) + ((k) & -(half)))

/* In place, each pair of cells times the complex matrix whose entries, row by row, are the four cells of `matrix`. */
QS_INLINE void QS(rotate_body)(QS_REAL *kets, const QS_REAL *matrix, ptrdiff_t count, ptrdiff_t half) {
    const QS_CELL a = ((const QS_CELL *)matrix)[0], b = ((const QS_CELL *)matrix)[1];
    const QS_CELL c = ((const QS_CELL *)matrix)[2], d = ((const QS_CELL *)matrix)[3];
    for (ptrdiff_t k = 0; k < count / 2; k++) {
        QS_CELL *low = (QS_CELL *)kets + QS_LOWER(k, half), *high = low + half;
        QS_EACH_LANE {
            QS_LANES lr = QS_AT(low->re), li = QS_AT(low->im), hr = QS_AT(high->re), hi = QS_AT(high->im);
            QS_AT(low->re) = QS_AT(a.re) * lr - QS_AT(a.im) * li + QS_AT(b.re) * hr - QS_AT(b.im) * hi;
            QS_AT(low->im) = QS_AT(a.re) * li + QS_AT(a.im) * lr + QS_AT(b.re) * hi + QS_AT(b.im) * hr;
            QS_AT(high->re) = QS_AT(c.re) * lr - QS_AT(c.im) * li + QS_AT(d.re) * hr - QS_AT(d.im) * hi;
            QS_AT(high->im) = QS_AT(c.re) * li + QS_AT(c.im) * lr + QS_AT(d.re) * hi + QS_AT(d.im) * hr;
        }
    }
}
QS_DISPATCH(rotate, (QS_REAL *kets, const QS_REAL *matrix, ptrdiff_t count, ptrdiff_t half), (kets, matrix, count, half))

/* The same for real entries and a real matrix. */
QS_INLINE void QS(mix_body)(QS_REAL *entries, const QS_REAL *matrix, ptrdiff_t count, ptrdiff_t half) {
    const QS_ROW *m = (const QS_ROW *)matrix;
    QS_ROW *table = (QS_ROW *)entries;
    for (ptrdiff_t k = 0; k < count / 2; k++) {
        ptrdiff_t i = QS_LOWER(k, half);
        QS_EACH_LANE {
            QS_LANES low = QS_AT(table[i]), high = QS_AT(table[i + half]);
            QS_AT(table[i]) = QS_AT(m[0]) * low + QS_AT(m[1]) * high;
            QS_AT(table[i + half]) = QS_AT(m[2]) * low + QS_AT(m[3]) * high;
        }
    }
}
QS_DISPATCH(mix, (QS_REAL *entries, const QS_REAL *matrix, ptrdiff_t count, ptrdiff_t half), (entries, matrix, count, half))

/* out[i] = Re sum_a conj(left[a, i]) right[a, i]. */
QS_INLINE void QS(overlap_body)(const QS_REAL *bras, const QS_REAL *kets, QS_REAL *out, ptrdiff_t rank, ptrdiff_t dim) {
    const QS_CELL *left = (const QS_CELL *)bras, *right = (const QS_CELL *)kets;
    QS_ROW *table = (QS_ROW *)out;
    memset(out, 0, dim * sizeof(QS_ROW));
    for (ptrdiff_t a = 0; a < rank; a++, left += dim, right += dim)
        for (ptrdiff_t i = 0; i < dim; i++) QS_EACH_LANE
            QS_AT(table[i]) += QS_AT(left[i].re) * QS_AT(right[i].re) + QS_AT(left[i].im) * QS_AT(right[i].im);
}
QS_DISPATCH(overlap, (const QS_REAL *bras, const QS_REAL *kets, QS_REAL *out, ptrdiff_t rank, ptrdiff_t dim),
            (bras, kets, out, rank, dim))

/* out[i] = weights[i] kets[i]. */
QS_INLINE void QS(scale_body)(const QS_REAL *weights, const QS_REAL *kets, QS_REAL *out, ptrdiff_t dim) {
    const QS_ROW *table = (const QS_ROW *)weights;
    for (ptrdiff_t i = 0; i < dim; i++) QS_EACH_LANE {
        QS_AT(((QS_CELL *)out)[i].re) = QS_AT(table[i]) * QS_AT(((const QS_CELL *)kets)[i].re);
        QS_AT(((QS_CELL *)out)[i].im) = QS_AT(table[i]) * QS_AT(((const QS_CELL *)kets)[i].im);
    }
}
QS_DISPATCH(scale, (const QS_REAL *weights, const QS_REAL *kets, QS_REAL *out, ptrdiff_t dim), (weights, kets, out, dim))

/* Over the pairs (i, j): out[0] = sum (w[j] - w[i]) p[i], and out[1] = sum (w[i] - w[j]) p[j]. */
QS_INLINE void QS(flows_body)(const QS_REAL *weights, const QS_REAL *entries, QS_REAL *out, ptrdiff_t count, ptrdiff_t half) {
    const QS_ROW *w = (const QS_ROW *)weights, *p = (const QS_ROW *)entries;
    QS_CELL sums;
    memset(&sums, 0, sizeof sums);
    for (ptrdiff_t k = 0; k < count / 2; k++) {
        ptrdiff_t i = QS_LOWER(k, half);
        QS_EACH_LANE {
            QS_LANES rise = QS_AT(w[i + half]) - QS_AT(w[i]);
            QS_AT(sums.re) += rise * QS_AT(p[i]), QS_AT(sums.im) -= rise * QS_AT(p[i + half]);
        }
    }
    memcpy(out, &sums, sizeof sums);
}
QS_DISPATCH(flows, (const QS_REAL *weights, const QS_REAL *entries, QS_REAL *out, ptrdiff_t count, ptrdiff_t half),
            (weights, entries, out, count, half))
