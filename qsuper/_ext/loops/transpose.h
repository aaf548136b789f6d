/* A square of as many rows as a row has lanes. The strides count reals. */
static inline void QS(transpose)(const QS_REAL *from, ptrdiff_t from_stride, QS_REAL *to, ptrdiff_t to_stride) {
    for (ptrdiff_t i = 0; i < QS_WIDTH; i++)
        for (ptrdiff_t j = 0; j < QS_WIDTH; j++) to[i * to_stride + j] = from[j * from_stride + i];
}
