/* Products along the XOR-diagonal j = i ^ x of panels of kets, whose cell [i, a] is entry i of ket a. */

/* Low ranks get unrolled copies, since a loop of three rounds costs as much as its arithmetic. */
#define QS_DIAGONAL (const QS_REAL *in1, const QS_REAL *in2, QS_REAL *out, ptrdiff_t count, ptrdiff_t rank, ptrdiff_t x)
#define QS_AT_RANK(name, rank) QS(name##_loop)((const QS_CELL *)in1, (const QS_CELL *)in2, (QS_CELL *)out, count, rank, x)
#define QS_DISPATCH_BY_RANK(name) \
    QS_INLINE void QS(name##_body) QS_DIAGONAL { \
        if (rank == 1) QS_AT_RANK(name, 1); \
        else if (rank == 2) QS_AT_RANK(name, 2); \
        else if (rank == 3) QS_AT_RANK(name, 3); \
        else if (rank == 4) QS_AT_RANK(name, 4); \
        else QS_AT_RANK(name, rank); \
    } \
    QS_DISPATCH(name, QS_DIAGONAL, (in1, in2, out, count, rank, x))

/* The lower index of the k-th pair {i, i ^ x}: k with a zero put in at the lowest bit of x, if x has one. */
#define QS_PAIR(k, x) ((k) + ((k) & -((x) & -(x))))

/* out[i] = sum_a conj(left[i,a]) right[j,a]. */
QS_INLINE void QS(correlate_loop)(const QS_CELL *left, const QS_CELL *right, QS_CELL *out,
                                  ptrdiff_t dim, ptrdiff_t rank, ptrdiff_t x) {
    for (ptrdiff_t i = 0; i < dim; i++) {
        const QS_CELL *li = left + i * rank, *rj = right + (i ^ x) * rank;
        QS_LANES re = li->re * rj->re + li->im * rj->im, im = li->re * rj->im - li->im * rj->re;
        for (ptrdiff_t a = 1; a < rank; a++) {
            re += li[a].re * rj[a].re, im += li[a].re * rj[a].im;
            re += li[a].im * rj[a].im, im -= li[a].im * rj[a].re;
        }
        out[i].re = re, out[i].im = im;
    }
}
QS_DISPATCH_BY_RANK(correlate)

/* out[i,a] += h[i] kets[j,a]. */
QS_INLINE void QS(exchange_loop)(const QS_CELL *h, const QS_CELL *kets, QS_CELL *out,
                                 ptrdiff_t dim, ptrdiff_t rank, ptrdiff_t x) {
    for (ptrdiff_t i = 0; i < dim; i++) {
        const QS_CELL *kj = kets + (i ^ x) * rank;
        QS_CELL *oi = out + i * rank;
        QS_LANES re = h[i].re, im = h[i].im;
        for (ptrdiff_t a = 0; a < rank; a++) {
            QS_LANES jr = kj[a].re, ji = kj[a].im;
            oi[a].re = oi[a].re + re * jr - im * ji, oi[a].im = oi[a].im + re * ji + im * jr;
        }
    }
}
QS_DISPATCH_BY_RANK(exchange)

/* out[k] = sum_a conj(left[i,a]) right[j,a] + left[j,a] conj(right[i,a]), for the k-th pair. */
QS_INLINE void QS(correlate_pairs_loop)(const QS_CELL *left, const QS_CELL *right, QS_CELL *out,
                                        ptrdiff_t pairs, ptrdiff_t rank, ptrdiff_t x) {
    for (ptrdiff_t k = 0; k < pairs; k++) {
        ptrdiff_t i = QS_PAIR(k, x), j = i ^ x;
        const QS_CELL *li = left + i * rank, *lj = left + j * rank, *ri = right + i * rank, *rj = right + j * rank;
        QS_LANES re1 = {0}, re2 = {0}, im1 = {0}, im2 = {0};
        for (ptrdiff_t a = 0; a < rank; a++) {
            re1 += li[a].re * rj[a].re, re2 += lj[a].re * ri[a].re;
            im1 += li[a].re * rj[a].im, im2 += lj[a].im * ri[a].re;
            re1 += li[a].im * rj[a].im, re2 += lj[a].im * ri[a].im;
            im1 -= li[a].im * rj[a].re, im2 -= lj[a].re * ri[a].im;
        }
        out[k].re = re1 + re2, out[k].im = im1 + im2;
    }
}
QS_DISPATCH_BY_RANK(correlate_pairs)

/* out[i,a] += h[k] kets[j,a] and out[j,a] += conj(h[k]) kets[i,a], for the k-th pair. */
QS_INLINE void QS(exchange_pairs_loop)(const QS_CELL *h, const QS_CELL *kets, QS_CELL *out,
                                       ptrdiff_t pairs, ptrdiff_t rank, ptrdiff_t x) {
    for (ptrdiff_t k = 0; k < pairs; k++) {
        ptrdiff_t i = QS_PAIR(k, x), j = i ^ x;
        const QS_CELL *ki = kets + i * rank, *kj = kets + j * rank;
        QS_CELL *oi = out + i * rank, *oj = out + j * rank;
        QS_LANES re = h[k].re, im = h[k].im;
        for (ptrdiff_t a = 0; a < rank; a++) {
            QS_LANES ir = ki[a].re, ii = ki[a].im, jr = kj[a].re, ji = kj[a].im;
            oi[a].re = oi[a].re + re * jr - im * ji, oi[a].im = oi[a].im + re * ji + im * jr;
            oj[a].re = oj[a].re + re * ir + im * ii, oj[a].im = oj[a].im + re * ii - im * ir;
        }
    }
}
QS_DISPATCH_BY_RANK(exchange_pairs)
