/* One term of a Chebyshev series of a sparse generator, on a panel: a row of `width` numbers for each coordinate. */

/* `count` vectors of one row: next = scale (next + M term), total += weight next, and squares += next^2. */
QS_INLINE void QS(chebyshev_vectors)(const qs_sparse *matrix, ptrdiff_t row, const QS_ROW *term, ptrdiff_t stride,
                                  QS_REAL scale, QS_REAL weight, QS_ROW *next,
                                     QS_ROW *total, QS_ROW *squares, const int count) {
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
        QS_AT(total[k]) += weight * value;
        QS_AT(*squares) += value * value;
    }
}

/* The same for all rows. `next` holds the term before and the sources on entry, and `energy` gets the sum of its squares. */
QS_INLINE void QS(chebyshev_term_body)(QS_REAL *next, const QS_REAL *term, QS_REAL *total, const qs_sparse *matrix,
                                    ptrdiff_t width, double scale, double weight, double *energy) {
    const ptrdiff_t stride = width / QS_WIDTH;
    const QS_REAL factor = (QS_REAL)scale, share = (QS_REAL)weight;
    QS_ROW squares;
    QS_REAL lanes[32 / sizeof(QS_REAL)];
    memset(&squares, 0, sizeof squares);
    for (ptrdiff_t row = 0; row < matrix->size; row++)
        for (ptrdiff_t first = 0; first < stride; first += 5) {
            const QS_ROW *from = (const QS_ROW *)term + first;
            QS_ROW *to = (QS_ROW *)next + row * stride + first, *sum = (QS_ROW *)total + row * stride + first;
            switch (stride - first) {  /* a constant count keeps the sums in registers */
                case 1: QS(chebyshev_vectors)(matrix, row, from, stride, factor, share, to, sum, &squares, 1); break;
                case 2: QS(chebyshev_vectors)(matrix, row, from, stride, factor, share, to, sum, &squares, 2); break;
                case 3: QS(chebyshev_vectors)(matrix, row, from, stride, factor, share, to, sum, &squares, 3); break;
                case 4: QS(chebyshev_vectors)(matrix, row, from, stride, factor, share, to, sum, &squares, 4); break;
                default: QS(chebyshev_vectors)(matrix, row, from, stride, factor, share, to, sum, &squares, 5);
            }
        }
    memcpy(lanes, &squares, sizeof lanes);
    *energy = 0;
    for (int k = 0; k < QS_WIDTH; k++) *energy += lanes[k];
}
QS_DISPATCH(chebyshev_term,
            (QS_REAL *next, const QS_REAL *term, QS_REAL *total, const qs_sparse *matrix, ptrdiff_t width, double scale,
             double weight, double *energy),
            (next, term, total, matrix, width, scale, weight, energy))
