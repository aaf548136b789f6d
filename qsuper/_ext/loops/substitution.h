/* Forward and back substitution for one cell of right-hand sides. For so few, BLAS spends most of its time packing
 * the factor. The factor R is upper triangular, C-ordered and interleaved, so both passes run along its rows. */

#define QS_ENTRY(i, j) (factor + 2 * ((i) * order + (j)))

/* Finish `rows` <= 4 unknowns of y R = sides, from `first`, and take them off all later sides. */
QS_INLINE void QS(eliminate)(const QS_REAL *factor, QS_CELL *sides, ptrdiff_t order, ptrdiff_t first, const int rows) {
    QS_CELL known[4];
    for (int n = 0; n < rows; n++) QS_EACH_LANE {
        QS_LANES re = QS_RE(sides[first + n]), im = QS_IM(sides[first + n]);
        for (int k = 0; k < n; k++) {
            const QS_REAL *entry = QS_ENTRY(first + k, first + n);
            re = re - QS_RE(known[k]) * entry[0] + QS_IM(known[k]) * entry[1];
            im = im - QS_RE(known[k]) * entry[1] - QS_IM(known[k]) * entry[0];
        }
        QS_REAL inverse = 1 / *QS_ENTRY(first + n, first + n);
        QS_RE(sides[first + n]) = QS_RE(known[n]) = re * inverse, QS_IM(sides[first + n]) = QS_IM(known[n]) = im * inverse;
    }
    for (ptrdiff_t j = first + rows; j < order; j++) QS_EACH_LANE {
        QS_LANES re = QS_RE(sides[j]), im = QS_IM(sides[j]);
        for (int k = 0; k < rows; k++) {
            const QS_REAL *entry = QS_ENTRY(first + k, j);
            re = re - QS_RE(known[k]) * entry[0] + QS_IM(known[k]) * entry[1];
            im = im - QS_IM(known[k]) * entry[0] - QS_RE(known[k]) * entry[1];
        }
        QS_RE(sides[j]) = re, QS_IM(sides[j]) = im;
    }
}

/* Find `rows` <= 4 unknowns of x R^H = sides, from `first`, given all later ones. */
QS_INLINE void QS(recall)(const QS_REAL *factor, QS_CELL *sides, ptrdiff_t order, ptrdiff_t first, const int rows) {
    QS_ROW re[4], im[4];
    for (int n = 0; n < rows; n++) re[n] = sides[first + n].re, im[n] = sides[first + n].im;
    for (ptrdiff_t j = first + rows; j < order; j++)
        for (int n = 0; n < rows; n++) QS_EACH_LANE {
            const QS_REAL *entry = QS_ENTRY(first + n, j);
            QS_AT(re[n]) = QS_AT(re[n]) - QS_RE(sides[j]) * entry[0] - QS_IM(sides[j]) * entry[1];
            QS_AT(im[n]) = QS_AT(im[n]) - QS_IM(sides[j]) * entry[0] + QS_RE(sides[j]) * entry[1];
        }
    for (int n = rows - 1; n >= 0; n--) QS_EACH_LANE {
        for (int k = n + 1; k < rows; k++) {
            const QS_REAL *entry = QS_ENTRY(first + n, first + k);
            QS_AT(re[n]) = QS_AT(re[n]) - QS_AT(re[k]) * entry[0] - QS_AT(im[k]) * entry[1];
            QS_AT(im[n]) = QS_AT(im[n]) - QS_AT(im[k]) * entry[0] + QS_AT(re[k]) * entry[1];
        }
        QS_REAL inverse = 1 / *QS_ENTRY(first + n, first + n);
        QS_RE(sides[first + n]) = QS_AT(re[n]) *= inverse, QS_IM(sides[first + n]) = QS_AT(im[n]) *= inverse;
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
