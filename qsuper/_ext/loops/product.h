/* One qubit of a product state, contracted with a strip of four cells. */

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

/* Go down the tree for one row, from the qubit `first`. The last level goes to `leaf`. */
QS_INLINE void QS(descend_body)(QS_REAL *tree, QS_REAL *leaf, const QS_REAL *kets, const unsigned char *codes,
                                ptrdiff_t first, ptrdiff_t qubits, ptrdiff_t kinds) {
    ptrdiff_t dim = (ptrdiff_t)1 << qubits;
    for (ptrdiff_t q = first; q < qubits; q++) {
        QS_REAL *target = q + 1 < qubits ? tree + QS_LEVEL(dim, q + 1) * 2 * QS_WIDTH : leaf;
        QS(contract_body)(tree + QS_LEVEL(dim, q) * 2 * QS_WIDTH, target, kets + 4 * (q * kinds + codes[q]),
                          (dim >> (q + 1)) * QS_STRIP);
    }
}
QS_DISPATCH(descend, (QS_REAL *tree, QS_REAL *leaf, const QS_REAL *kets, const unsigned char *codes, ptrdiff_t first,
                      ptrdiff_t qubits, ptrdiff_t kinds), (tree, leaf, kets, codes, first, qubits, kinds))

/* Go up the tree from `leaf` as far as level `last`. Bit k of `filled` tells whether level k holds a sum. */
QS_INLINE void QS(ascend_body)(QS_REAL *tree, const QS_REAL *leaf, const QS_REAL *kets, const unsigned char *codes,
                               ptrdiff_t last, ptrdiff_t qubits, ptrdiff_t kinds, unsigned long filled) {
    ptrdiff_t dim = (ptrdiff_t)1 << qubits;
    const QS_REAL *source = leaf;
    for (ptrdiff_t q = qubits - 1; q >= last; q--) {
        const QS_REAL *ket = kets + 4 * (q * kinds + codes[q]);
        QS_REAL *level = tree + QS_LEVEL(dim, q) * 2 * QS_WIDTH;
        if (filled >> q & 1) QS(expand_body)(source, level, ket, (dim >> (q + 1)) * QS_STRIP, 0);
        else QS(expand_body)(source, level, ket, (dim >> (q + 1)) * QS_STRIP, 1);
        source = level;
    }
}
QS_DISPATCH(ascend, (QS_REAL *tree, const QS_REAL *leaf, const QS_REAL *kets, const unsigned char *codes, ptrdiff_t last,
                     ptrdiff_t qubits, ptrdiff_t kinds, unsigned long filled),
            (tree, leaf, kets, codes, last, qubits, kinds, filled))
