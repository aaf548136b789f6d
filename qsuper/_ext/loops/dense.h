/* A Hermitian matrix times a few kets, all with interleaved parts. BLAS would spend longer packing the matrix
 * than using it. */

#define QS_TILE (ptrdiff_t)(32 / sizeof(QS_REAL))

#if QS_PLAIN
/* The entries from `first` of the products with `count` kets. */
QS_INLINE void QS(apply_tile)(const QS_REAL *matrix, const QS_REAL *kets, QS_REAL *out,
                              ptrdiff_t dim, ptrdiff_t first, const int count) {
    for (int a = 0; a < count; a++) {
        QS_REAL by_re[2 * QS_TILE] = {0}, by_im[2 * QS_TILE] = {0}, *target = out + 2 * (a * dim + first);
        for (ptrdiff_t j = 0; j < dim; j++) {
            const QS_REAL *row = matrix + 2 * (j * dim + first), *ket = kets + 2 * (a * dim + j);
            for (int k = 0; k < 2 * QS_TILE; k++) by_re[k] += ket[0] * row[k], by_im[k] += ket[1] * row[k];
        }
        for (int k = 0; k < 2 * QS_TILE; k += 2)
            target[k] += by_re[k] + by_im[k + 1], target[k + 1] += by_im[k] - by_re[k + 1];
    }
}
#else
/* A cache line of entries, from `first`, of the products with `count` <= 3 kets. */
QS_INLINE void QS(apply_tile)(const QS_REAL *matrix, const QS_REAL *kets, QS_REAL *out,
                              ptrdiff_t dim, ptrdiff_t first, const int count) {
    QS_LANES by_re[3][2] = {{{0}}}, by_im[3][2] = {{{0}}};
    for (ptrdiff_t j = 0; j < dim; j++) {
        const QS_LANES *row = (const QS_LANES *)(matrix + 2 * (j * dim + first));
        QS_LANES low = row[0], high = row[1];
        for (int a = 0; a < count; a++) {
            QS_REAL re = kets[2 * (a * dim + j)], im = kets[2 * (a * dim + j) + 1];
            by_re[a][0] += re * low, by_re[a][1] += re * high;
            by_im[a][0] += im * low, by_im[a][1] += im * high;
        }
    }
    for (int a = 0; a < count; a++)
        for (int half = 0; half < 2; half++) {
            QS_LANES re = by_re[a][half], im = by_im[a][half];
            ((QS_LANES *)(out + 2 * (a * dim + first)))[half] += (QS_LANES)QS_CONJUGATE(re) + (QS_LANES)QS_SWAP_PARTS(im);
        }
}
#endif

/* out[a] += matrix kets[a], with the matrix read as its own adjoint. */
QS_INLINE void QS(apply_body)(const QS_REAL *matrix, const QS_REAL *kets, QS_REAL *out, ptrdiff_t dim, ptrdiff_t count) {
    for (ptrdiff_t a = 0; a < count; a += 3)
        for (ptrdiff_t first = 0; first + QS_TILE <= dim; first += QS_TILE) {
            if (count - a == 1) QS(apply_tile)(matrix, kets + 2 * a * dim, out + 2 * a * dim, dim, first, 1);
            else if (count - a == 2) QS(apply_tile)(matrix, kets + 2 * a * dim, out + 2 * a * dim, dim, first, 2);
            else QS(apply_tile)(matrix, kets + 2 * a * dim, out + 2 * a * dim, dim, first, 3);
            /* The tiles run down columns, which defeats the processor's own look-ahead to the next matrix. */
            size_t ahead = (size_t)matrix + 2 * sizeof(QS_REAL) * (dim + first) * dim;
            for (ptrdiff_t line = 0; a == 0 && line < dim; line++) QS_PREFETCH((const void *)(ahead + 64 * line));
        }
    for (ptrdiff_t a = 0; a < count; a++)
        for (ptrdiff_t i = dim - dim % QS_TILE; i < dim; i++)
            for (ptrdiff_t j = 0; j < dim; j++) {
                const QS_REAL *entry = matrix + 2 * (j * dim + i), *ket = kets + 2 * (a * dim + j);
                out[2 * (a * dim + i)] += entry[0] * ket[0] + entry[1] * ket[1];
                out[2 * (a * dim + i) + 1] += entry[0] * ket[1] - entry[1] * ket[0];
            }
}
QS_DISPATCH(apply, (const QS_REAL *matrix, const QS_REAL *kets, QS_REAL *out, ptrdiff_t dim, ptrdiff_t count),
            (matrix, kets, out, dim, count))
