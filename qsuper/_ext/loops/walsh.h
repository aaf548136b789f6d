/* The Walsh-Hadamard transform. It is real, so the parts within a cell may lie in any order. */

/* Up to three stages of butterflies on lanes h apart, all in registers. */
QS_INLINE void QS(butterflies)(QS_ROW *v, ptrdiff_t size, ptrdiff_t h, const int radix) {
    for (ptrdiff_t k = 0; k < size / radix; k++) QS_EACH_LANE {
        QS_LANES t[8];
        QS_ROW *first = v + k + (radix - 1) * (k & -h);
        QS_UNROLLED for (int n = 0; n < radix; n++) t[n] = QS_AT(first[n * h]);
        QS_UNROLLED for (int span = 1; span < radix; span *= 2)
            QS_UNROLLED for (int n = 0; n < radix; n++)
                if (!(n & span)) {
                    QS_LANES a = t[n], b = t[n + span];
                    t[n] = a + b, t[n + span] = a - b;
                }
        QS_UNROLLED for (int n = 0; n < radix; n++) QS_AT(first[n * h]) = t[n];
    }
}

/* The unnormalised transform of `count` cells. */
QS_INLINE void QS(transform_body)(QS_REAL *cells, ptrdiff_t count) {
    ptrdiff_t size = 2 * count, h = 2;
    for (; 8 * h <= size && 16 * h != size; h *= 8) QS(butterflies)((QS_ROW *)cells, size, h, 8);
    for (; 4 * h <= size; h *= 4) QS(butterflies)((QS_ROW *)cells, size, h, 4);
    if (h < size) QS(butterflies)((QS_ROW *)cells, size, h, 2);
}
QS_DISPATCH(transform, (QS_REAL *cells, ptrdiff_t count), (cells, count))

/* cells[i] = sum_k conj(bras[k][i]) kets[k][i ^ x ^ lane], with the real and imaginary parts in turn. For each entry and
 * each k, the table holds the kets' cell and then -i times it. The bras lie `stride` apart. */
QS_INLINE void QS(outer_body)(QS_REAL *cells, const QS_REAL *bras, const QS_REAL *table, ptrdiff_t dim, ptrdiff_t count,
                              ptrdiff_t stride, ptrdiff_t x) {
    for (ptrdiff_t i = 0; i < dim; i++) QS_EACH_LANE {
        const QS_ROW *kets = (const QS_ROW *)table + 4 * count * (i ^ x);
        QS_LANES low = {0}, high = {0};
        for (ptrdiff_t k = 0; k < count; k++, kets += 4) {
            QS_REAL re = bras[k * stride + 2 * i], im = bras[k * stride + 2 * i + 1];
            low += re * QS_AT(kets[0]) + im * QS_AT(kets[2]);
            high += re * QS_AT(kets[1]) + im * QS_AT(kets[3]);
        }
        QS_AT(((QS_ROW *)cells)[2 * i]) = low, QS_AT(((QS_ROW *)cells)[2 * i + 1]) = high;
    }
}
QS_DISPATCH(outer, (QS_REAL *cells, const QS_REAL *bras, const QS_REAL *table, ptrdiff_t dim, ptrdiff_t count,
                    ptrdiff_t stride, ptrdiff_t x), (cells, bras, table, dim, count, stride, x))

/* cells *= weights, number by number. */
QS_INLINE void QS(multiply_body)(QS_REAL *cells, const QS_REAL *weights, ptrdiff_t count) {
    for (ptrdiff_t i = 0; i < 2 * count; i++) QS_EACH_LANE
        QS_AT(((QS_ROW *)cells)[i]) *= QS_AT(((const QS_ROW *)weights)[i]);
}
QS_DISPATCH(multiply, (QS_REAL *cells, const QS_REAL *weights, ptrdiff_t count), (cells, weights, count))

/* cells[i] *= phases[i], whose real and imaginary parts lie in turn. */
QS_INLINE void QS(phase_body)(QS_REAL *cells, const QS_REAL *phases, ptrdiff_t count) {
    for (ptrdiff_t i = 0; i < count; i++) QS_EACH_LANE {
        QS_CELL *cell = (QS_CELL *)cells + i;
        QS_LANES re = QS_RE(*cell), im = QS_IM(*cell);
        QS_RE(*cell) = phases[2 * i] * re - phases[2 * i + 1] * im;
        QS_IM(*cell) = phases[2 * i] * im + phases[2 * i + 1] * re;
    }
}
QS_DISPATCH(phase, (QS_REAL *cells, const QS_REAL *phases, ptrdiff_t count), (cells, phases, count))

/* cells = factor * conj(cells). */
QS_INLINE void QS(reflect_body)(QS_REAL *cells, double factor, ptrdiff_t count) {
    for (ptrdiff_t i = 0; i < count; i++) QS_EACH_LANE {
        QS_RE(((QS_CELL *)cells)[i]) *= (QS_REAL)factor;
        QS_IM(((QS_CELL *)cells)[i]) *= (QS_REAL)-factor;
    }
}
QS_DISPATCH(reflect, (QS_REAL *cells, double factor, ptrdiff_t count), (cells, factor, count))
