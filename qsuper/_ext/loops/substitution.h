/* Forward and back substitution for one cell of right-hand sides. For so few, BLAS spends most of its time packing
 * the factor. The factor R is upper triangular, C-ordered and interleaved, so both passes run along its rows. */

#define QS_ENTRY(i, j) (factor + 2 * ((i) * order + (j)))

/* Finish `rows` <= 4 unknowns of y R = sides, from `first`, and take them off all later sides. */
QS_INLINE void QS(eliminate)(const QS_REAL *factor, QS_CELL *sides, ptrdiff_t order, ptrdiff_t first, const int rows) {
    QS_CELL known[4];
    for (int n = 0; n < rows; n++) {
        QS_LANES re = sides[first + n].re, im = sides[first + n].im;
        for (int k = 0; k < n; k++) {
            const QS_REAL *entry = QS_ENTRY(first + k, first + n);
            re = re - known[k].re * entry[0] + known[k].im * entry[1];
            im = im - known[k].re * entry[1] - known[k].im * entry[0];
        }
        QS_REAL inverse = 1 / *QS_ENTRY(first + n, first + n);
        sides[first + n].re = known[n].re = re * inverse, sides[first + n].im = known[n].im = im * inverse;
    }
    for (ptrdiff_t j = first + rows; j < order; j++) {
        QS_LANES re = sides[j].re, im = sides[j].im;
        for (int k = 0; k < rows; k++) {
            const QS_REAL *entry = QS_ENTRY(first + k, j);
            re = re - known[k].re * entry[0] + known[k].im * entry[1];
            im = im - known[k].im * entry[0] - known[k].re * entry[1];
        }
        sides[j].re = re, sides[j].im = im;
    }
}

/* Find `rows` <= 4 unknowns of x R^H = sides, from `first`, given all later ones. */
QS_INLINE void QS(recall)(const QS_REAL *factor, QS_CELL *sides, ptrdiff_t order, ptrdiff_t first, const int rows) {
    QS_LANES re[4], im[4];
    for (int n = 0; n < rows; n++) re[n] = sides[first + n].re, im[n] = sides[first + n].im;
    for (ptrdiff_t j = first + rows; j < order; j++)
        for (int n = 0; n < rows; n++) {
            const QS_REAL *entry = QS_ENTRY(first + n, j);
            re[n] = re[n] - sides[j].re * entry[0] - sides[j].im * entry[1];
            im[n] = im[n] - sides[j].im * entry[0] + sides[j].re * entry[1];
        }
    for (int n = rows - 1; n >= 0; n--) {
        for (int k = n + 1; k < rows; k++) {
            const QS_REAL *entry = QS_ENTRY(first + n, first + k);
            re[n] = re[n] - re[k] * entry[0] - im[k] * entry[1];
            im[n] = im[n] - im[k] * entry[0] + re[k] * entry[1];
        }
        QS_REAL inverse = 1 / *QS_ENTRY(first + n, first + n);
        sides[first + n].re = re[n] *= inverse, sides[first + n].im = im[n] *= inverse;
    }
}

/* In place, sides = sides (R^H R)^-1. */
QS_INLINE void QS(substitute_body)(const QS_REAL *factor, QS_REAL *sides, ptrdiff_t order) {
    ptrdiff_t i = 0;
    for (; i + 4 <= order; i += 4) QS(eliminate)(factor, (QS_CELL *)sides, order, i, 4);
    for (; i < order; i++) QS(eliminate)(factor, (QS_CELL *)sides, order, i, 1);
    for (; i % 4; i--) QS(recall)(factor, (QS_CELL *)sides, order, i - 1, 1);
    for (; i; i -= 4) QS(recall)(factor, (QS_CELL *)sides, order, i - 4, 4);
}
QS_DISPATCH(substitute, (const QS_REAL *factor, QS_REAL *sides, ptrdiff_t order), (factor, sides, order))
