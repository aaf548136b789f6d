/* Products along the XOR-diagonal j = i ^ x of panels of kets, whose cell [i, a] is entry i of ket a. */

/* Low ranks get unrolled copies, since a loop of three rounds costs as much as its arithmetic. */
#define QS_DIAGONAL (const QS_REAL *in1, const QS_REAL *in2, QS_REAL *out, ptrdiff_t dim, ptrdiff_t rank, ptrdiff_t x)
#define QS_BANDED (const QS_REAL *in1, const QS_REAL *in2, QS_REAL *out, const qs_band *band, ptrdiff_t rank)
#define QS_CELLS (const QS_CELL *)in1, (const QS_CELL *)in2, (QS_CELL *)out
#define QS_DIAGONAL_AT(name, rank) QS(name##_loop)(QS_CELLS, dim, rank, x)
#define QS_BANDED_AT(name, rank) QS(name##_loop)(QS_CELLS, *band, rank)
#define QS_UNROLLED_RANKS(name, at) \
    if (rank == 1) at(name, 1); \
    else if (rank == 2) at(name, 2); \
    else if (rank == 3) at(name, 3); \
    else if (rank == 4) at(name, 4); \
    else at(name, rank);
#define QS_BY_RANK(name, parameters, at) QS_INLINE void QS(name##_body) parameters { QS_UNROLLED_RANKS(name, at) }
#define QS_DISPATCH_DIAGONAL(name) \
    QS_BY_RANK(name, QS_DIAGONAL, QS_DIAGONAL_AT) QS_DISPATCH(name, QS_DIAGONAL, (in1, in2, out, dim, rank, x))
#define QS_DISPATCH_BANDED(name) \
    QS_BY_RANK(name, QS_BANDED, QS_BANDED_AT) QS_DISPATCH(name, QS_BANDED, (in1, in2, out, band, rank))

/* The lower index of the k-th pair {i, i ^ x}: k with a zero put in at the pivot, if x has one. */
#define QS_PAIR(k, pivot) ((k) + ((k) & -(pivot)))

/* out[i] = sum_a conj(left[i,a]) right[j,a]. */
QS_INLINE void QS(correlate_loop)(const QS_CELL *left, const QS_CELL *right, QS_CELL *out,
                                  ptrdiff_t dim, ptrdiff_t rank, ptrdiff_t x) {
    for (ptrdiff_t i = 0; i < dim; i++) QS_EACH_LANE {
        const QS_CELL *li = left + i * rank, *rj = right + (i ^ x) * rank;
        QS_LANES re = QS_RE(*li) * QS_RE(*rj) + QS_IM(*li) * QS_IM(*rj);
        QS_LANES im = QS_RE(*li) * QS_IM(*rj) - QS_IM(*li) * QS_RE(*rj);
        for (ptrdiff_t a = 1; a < rank; a++) {
            re += QS_RE(li[a]) * QS_RE(rj[a]), im += QS_RE(li[a]) * QS_IM(rj[a]);
            re += QS_IM(li[a]) * QS_IM(rj[a]), im -= QS_IM(li[a]) * QS_RE(rj[a]);
        }
        QS_RE(out[i]) = re, QS_IM(out[i]) = im;
    }
}
QS_DISPATCH_DIAGONAL(correlate)

/* out[i,a] += h[i] kets[j,a]. */
QS_INLINE void QS(exchange_loop)(const QS_CELL *h, const QS_CELL *kets, QS_CELL *out,
                                 ptrdiff_t dim, ptrdiff_t rank, ptrdiff_t x) {
    for (ptrdiff_t i = 0; i < dim; i++) {
        const QS_CELL *kj = kets + (i ^ x) * rank;
        const QS_ROW h_re = h[i].re, h_im = h[i].im;
        QS_CELL *oi = out + i * rank;
        for (ptrdiff_t a = 0; a < rank; a++) QS_EACH_LANE {
            QS_LANES re = QS_AT(h_re), im = QS_AT(h_im), jr = QS_RE(kj[a]), ji = QS_IM(kj[a]);
            QS_RE(oi[a]) = QS_RE(oi[a]) + re * jr - im * ji, QS_IM(oi[a]) = QS_IM(oi[a]) + re * ji + im * jr;
        }
    }
}
QS_DISPATCH_DIAGONAL(exchange)

/* out[k] = sum_a conj(left[i,a]) right[j,a] + left[j,a] conj(right[i,a]), for the k-th pair of each mask. */
QS_INLINE void QS(correlate_pairs_loop)(const QS_CELL *left, const QS_CELL *right, QS_CELL *out,
                                        const qs_band band, ptrdiff_t rank) {
    for (ptrdiff_t k = 0; k < band.pairs; k++) for (ptrdiff_t member = 0; member < band.count; member++) QS_EACH_LANE {
        ptrdiff_t i = QS_PAIR(k, band.pivot), j = i ^ band.x[member], place = member * QS_SLOT(band) + k;
        const QS_CELL *li = left + i * rank, *lj = left + j * rank, *ri = right + i * rank, *rj = right + j * rank;
        QS_LANES re1 = {0}, re2 = {0}, im1 = {0}, im2 = {0};
        for (ptrdiff_t a = 0; a < rank; a++) {
            re1 += QS_RE(li[a]) * QS_RE(rj[a]), re2 += QS_RE(lj[a]) * QS_RE(ri[a]);
            im1 += QS_RE(li[a]) * QS_IM(rj[a]), im2 += QS_IM(lj[a]) * QS_RE(ri[a]);
            re1 += QS_IM(li[a]) * QS_IM(rj[a]), re2 += QS_IM(lj[a]) * QS_IM(ri[a]);
            im1 -= QS_IM(li[a]) * QS_RE(rj[a]), im2 -= QS_RE(lj[a]) * QS_IM(ri[a]);
        }
        QS_RE(out[place]) = re1 + re2, QS_IM(out[place]) = im1 + im2;
    }
}
QS_DISPATCH_BANDED(correlate_pairs)

/* out[i,a] += h[k] kets[j,a] and out[j,a] += conj(h[k]) kets[i,a], for the k-th pair of each mask. */
QS_INLINE void QS(exchange_pairs_loop)(const QS_CELL *h, const QS_CELL *kets, QS_CELL *out,
                                       const qs_band band, ptrdiff_t rank) {
    for (ptrdiff_t k = 0; k < band.pairs; k++) for (ptrdiff_t member = 0; member < band.count; member++) {
        ptrdiff_t i = QS_PAIR(k, band.pivot), j = i ^ band.x[member], place = member * QS_SLOT(band) + k;
        const QS_CELL *ki = kets + i * rank, *kj = kets + j * rank;
        const QS_ROW h_re = h[place].re, h_im = h[place].im;
        QS_CELL *oi = out + i * rank, *oj = out + j * rank;
        for (ptrdiff_t a = 0; a < rank; a++) QS_EACH_LANE {
            QS_LANES re = QS_AT(h_re), im = QS_AT(h_im);
            QS_LANES ir = QS_RE(ki[a]), ii = QS_IM(ki[a]), jr = QS_RE(kj[a]), ji = QS_IM(kj[a]);
            QS_RE(oi[a]) = QS_RE(oi[a]) + re * jr - im * ji, QS_IM(oi[a]) = QS_IM(oi[a]) + re * ji + im * jr;
            QS_RE(oj[a]) = QS_RE(oj[a]) + re * ir + im * ii, QS_IM(oj[a]) = QS_IM(oj[a]) + re * ii - im * ir;
        }
    }
}
QS_DISPATCH_BANDED(exchange_pairs)
