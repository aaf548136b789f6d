/* A product state, contracted with a strip of four cells. */

#define QS_STRIP 4

/* target[i] = ket[0] source[i] + ket[1] source[count + i], for `count` cells and a ket of four reals. */
QS_INLINE void QS(contract_body)(const QS_REAL *from, QS_REAL *to, const QS_REAL *ket, ptrdiff_t count) {
    const QS_CELL *low = (const QS_CELL *)from, *high = low + count;
    QS_CELL *target = (QS_CELL *)to;
    const QS_REAL ar = ket[0], ai = ket[1], br = ket[2], bi = ket[3];
    for (ptrdiff_t i = 0; i < count; i++) QS_EACH_LANE {
        QS_LANES lr = QS_AT(low[i].re), li = QS_AT(low[i].im), hr = QS_AT(high[i].re), hi = QS_AT(high[i].im);
        QS_AT(target[i].re) = ar * lr - ai * li + br * hr - bi * hi;
        QS_AT(target[i].im) = ar * li + ai * lr + br * hi + bi * hr;
    }
}

/* The adjoint. It adds to the target, unless that is `fresh`. */
QS_INLINE void QS(expand_body)(const QS_REAL *from, QS_REAL *to, const QS_REAL *ket, ptrdiff_t count, const int fresh) {
    const QS_CELL *source = (const QS_CELL *)from;
    QS_CELL *low = (QS_CELL *)to, *high = low + count;
    const QS_REAL ar = ket[0], ai = ket[1], br = ket[2], bi = ket[3];
    for (ptrdiff_t i = 0; i < count; i++) QS_EACH_LANE {
        QS_LANES re = QS_AT(source[i].re), im = QS_AT(source[i].im);
        QS_LANES lr = ar * re + ai * im, li = ar * im - ai * re, hr = br * re + bi * im, hi = br * im - bi * re;
        if (!fresh) lr += QS_AT(low[i].re), li += QS_AT(low[i].im), hr += QS_AT(high[i].re), hi += QS_AT(high[i].im);
        QS_AT(low[i].re) = lr, QS_AT(low[i].im) = li, QS_AT(high[i].re) = hr, QS_AT(high[i].im) = hi;
    }
}

/* Level k of a tree holds the dim >> k strips that remain once k qubits are contracted. It begins at this cell. */
#define QS_LEVEL(dim, k) ((2 * (dim) - (2 * (dim) >> (k))) * QS_STRIP)

/* Go down the tree for one row, from the qubit `first` to level `heads`. The leaf is the sum of that level's strips,
 * each times its entry of `tail`. */
QS_INLINE void QS(descend_body)(QS_REAL *tree, QS_REAL *leaf, const qs_product *row, ptrdiff_t first) {
    const QS_REAL *kets = row->kets, *tail = row->tail;
    for (ptrdiff_t q = first; q < row->heads; q++)
        QS(contract_body)(tree + QS_LEVEL(row->dim, q) * 2 * QS_WIDTH, tree + QS_LEVEL(row->dim, q + 1) * 2 * QS_WIDTH,
                          kets + QS_KET(row, q), (row->dim >> (q + 1)) * QS_STRIP);
    const QS_CELL *level = (const QS_CELL *)tree + QS_LEVEL(row->dim, row->heads);
    QS_EACH_LANE {
        QS_LANES re[QS_STRIP] = {0}, im[QS_STRIP] = {0};
        for (ptrdiff_t j = 0; j < row->dim >> row->heads; j++)
            QS_UNROLLED for (int i = 0; i < QS_STRIP; i++) {
                QS_LANES lr = QS_RE(level[j * QS_STRIP + i]), li = QS_IM(level[j * QS_STRIP + i]);
                re[i] = re[i] + tail[2 * j] * lr - tail[2 * j + 1] * li;
                im[i] = im[i] + tail[2 * j] * li + tail[2 * j + 1] * lr;
            }
        QS_UNROLLED for (int i = 0; i < QS_STRIP; i++)
            QS_RE(((QS_CELL *)leaf)[i]) = re[i], QS_IM(((QS_CELL *)leaf)[i]) = im[i];
    }
}
QS_DISPATCH(descend, (QS_REAL *tree, QS_REAL *leaf, const qs_product *row, ptrdiff_t first), (tree, leaf, row, first))

/* Go up the tree from `leaf` as far as level `last`. Bit k of `filled` tells whether level k holds a sum. */
QS_INLINE void QS(ascend_body)(QS_REAL *tree, const QS_REAL *leaf, const qs_product *row, ptrdiff_t last,
                               unsigned long filled) {
    const QS_REAL *kets = row->kets, *tail = row->tail;
    const ptrdiff_t count = row->dim >> row->heads;
    QS_CELL *level = (QS_CELL *)tree + QS_LEVEL(row->dim, row->heads), source[QS_STRIP];
    memcpy(source, leaf, sizeof source);
    if (!(filled >> row->heads & 1)) memset(level, 0, count * sizeof source);
    for (ptrdiff_t j = 0; j < count; j++) {
        const QS_REAL re = tail[2 * j], im = tail[2 * j + 1];
        QS_UNROLLED for (int i = 0; i < QS_STRIP; i++) QS_EACH_LANE {
            QS_CELL *target = level + j * QS_STRIP + i;
            QS_RE(*target) = QS_RE(*target) + re * QS_RE(source[i]) + im * QS_IM(source[i]);
            QS_IM(*target) = QS_IM(*target) + re * QS_IM(source[i]) - im * QS_RE(source[i]);
        }
    }
    for (ptrdiff_t q = row->heads - 1; q >= last; q--) {
        QS_REAL *from = tree + QS_LEVEL(row->dim, q + 1) * 2 * QS_WIDTH, *to = tree + QS_LEVEL(row->dim, q) * 2 * QS_WIDTH;
        if (filled >> q & 1) QS(expand_body)(from, to, kets + QS_KET(row, q), (row->dim >> (q + 1)) * QS_STRIP, 0);
        else QS(expand_body)(from, to, kets + QS_KET(row, q), (row->dim >> (q + 1)) * QS_STRIP, 1);
    }
}
QS_DISPATCH(ascend, (QS_REAL *tree, const QS_REAL *leaf, const qs_product *row, ptrdiff_t last, unsigned long filled),
            (tree, leaf, row, last, filled))
