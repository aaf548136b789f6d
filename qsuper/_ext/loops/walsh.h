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
