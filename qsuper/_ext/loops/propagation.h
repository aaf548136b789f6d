/* One term of a Chebyshev series of a sparse generator, on a panel: a row of `width` numbers for each coordinate. */

/* `count` vectors of one row: next = scale (next + M term), and squares += next^2. */
QS_INLINE void QS(chebyshev_vectors)(const qs_sparse *matrix, ptrdiff_t row, const QS_ROW *term, ptrdiff_t stride,
                                     QS_REAL scale, QS_ROW *next, QS_ROW *squares, const int count) {
    const QS_REAL *entries = (const QS_REAL *)matrix->entries;
    QS_ROW sums[5];
    QS_UNROLLED for (int k = 0; k < count; k++) sums[k] = next[k];
    ptrdiff_t place = matrix->starts[row];
    const ptrdiff_t end = matrix->starts[row + 1];
    if (count == 1) {  /* a single sum would wait for each product in turn */
        memset(sums + 1, 0, 3 * sizeof sums[0]);
        for (; place + 4 <= end; place += 4)
            QS_UNROLLED for (int k = 0; k < 4; k++) {
                const QS_ROW *source = term + matrix->columns[place + k] * stride;
                QS_EACH_LANE QS_AT(sums[k]) += entries[place + k] * QS_AT(*source);
            }
        QS_EACH_LANE QS_AT(sums[0]) = (QS_AT(sums[0]) + QS_AT(sums[1])) + (QS_AT(sums[2]) + QS_AT(sums[3]));
    }
    for (; place < end; place++) {
        const QS_ROW *source = term + matrix->columns[place] * stride;
        const QS_REAL entry = entries[place];
        QS_UNROLLED for (int k = 0; k < count; k++) QS_EACH_LANE QS_AT(sums[k]) += entry * QS_AT(source[k]);
    }
    QS_UNROLLED for (int k = 0; k < count; k++) QS_EACH_LANE {
        const QS_LANES value = scale * QS_AT(sums[k]);
        QS_AT(next[k]) = value;
        QS_AT(*squares) += value * value;
    }
}

/* The same for all rows. `next` holds the term before and the sources on entry, and `energy` gets the sum of its squares. */
QS_INLINE void QS(chebyshev_term_body)(QS_REAL *next, const QS_REAL *term, const qs_sparse *matrix, ptrdiff_t width,
                                       double scale, double *energy) {
    const ptrdiff_t stride = width / QS_WIDTH;
    const QS_REAL factor = (QS_REAL)scale;
    QS_ROW squares;
    QS_REAL lanes[32 / sizeof(QS_REAL)];
    memset(&squares, 0, sizeof squares);
    for (ptrdiff_t row = 0; row < matrix->size; row++)
        for (ptrdiff_t first = 0; first < stride; first += 5) {
            const QS_ROW *from = (const QS_ROW *)term + first;
            QS_ROW *to = (QS_ROW *)next + row * stride + first;
            switch (stride - first) {  /* a constant count keeps the sums in registers */
                case 1: QS(chebyshev_vectors)(matrix, row, from, stride, factor, to, &squares, 1); break;
                case 2: QS(chebyshev_vectors)(matrix, row, from, stride, factor, to, &squares, 2); break;
                case 3: QS(chebyshev_vectors)(matrix, row, from, stride, factor, to, &squares, 3); break;
                case 4: QS(chebyshev_vectors)(matrix, row, from, stride, factor, to, &squares, 4); break;
                default: QS(chebyshev_vectors)(matrix, row, from, stride, factor, to, &squares, 5);
            }
        }
    memcpy(lanes, &squares, sizeof lanes);
    *energy = 0;
    for (int k = 0; k < QS_WIDTH; k++) *energy += lanes[k];
}
QS_DISPATCH(chebyshev_term,
            (QS_REAL *next, const QS_REAL *term, const qs_sparse *matrix, ptrdiff_t width, double scale, double *energy),
            (next, term, matrix, width, scale, energy))

/* total += weights[0] even + weights[1] odd, on `size` numbers in whole vectors. */
QS_INLINE void QS(add_terms_body)(QS_REAL *total, const QS_REAL *even, const QS_REAL *odd, const double *weights,
                                  ptrdiff_t size) {
    const QS_REAL of_even = (QS_REAL)weights[0], of_odd = (QS_REAL)weights[1];
    const QS_ROW *first = (const QS_ROW *)even, *second = (const QS_ROW *)odd;
    QS_ROW *sum = (QS_ROW *)total;
    for (ptrdiff_t k = 0; k < size / QS_WIDTH; k++) QS_EACH_LANE
        QS_AT(sum[k]) += of_even * QS_AT(first[k]) + of_odd * QS_AT(second[k]);
}
QS_DISPATCH(add_terms, (QS_REAL *total, const QS_REAL *even, const QS_REAL *odd, const double *weights, ptrdiff_t size),
            (total, even, odd, weights, size))
