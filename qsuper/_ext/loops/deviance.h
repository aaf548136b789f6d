/* The deviance of one row of counts, in plain loops that compilers vectorise. */

#ifndef QS_CHUNK
#define QS_CHUNK 256

/* For x = 2^e m with m near 1, log x = e log 2 + 2 atanh((m - 1) / (m + 1)). The library's logarithm is scalar. */
QS_INLINE float qs_log_single(float x) {
    const uint32_t root_of_half = 0x3f3504f3, one = 0x3f800000;
    uint32_t bits;
    memcpy(&bits, &x, sizeof bits);
    bits += one - root_of_half;
    float exponent = (float)((int32_t)(bits >> 23) - 127), m;
    bits = (bits & 0x7fffff) + root_of_half;
    memcpy(&m, &bits, sizeof m);
    float s = (m - 1) / (m + 1), z = s * s;
    return 0.693147181f * exponent + s * (2 + z * (2 / 3.f + z * (2 / 5.f + z * (2 / 7.f + z * (2 / 9.f)))));
}
QS_INLINE double qs_log_double(double x) { return log(x); }
QS_INLINE float qs_positive_single(float x) { return (x + fabsf(x)) / 2; }
QS_INLINE double qs_positive_double(double x) { return (x + fabs(x)) / 2; }
#endif

QS_INLINE void QS(deviance_body)(const QS_REAL *observed, const QS_REAL *predicted, QS_REAL *pull, ptrdiff_t count,
                                 QS_REAL shots, QS_REAL lift, double *loss) {
    QS_REAL terms[QS_CHUNK + QS_WIDTH];
    QS_ROW sums;
    memset(&sums, 0, sizeof sums);
    for (ptrdiff_t first = 0; first < count; first += QS_CHUNK) {
        ptrdiff_t size = count - first < QS_CHUNK ? count - first : QS_CHUNK;
        for (ptrdiff_t i = 0; i < size; i++) {
            QS_REAL seen = observed[first + i] + lift, chance = QS(positive)(predicted[first + i]) + lift;
            QS_REAL ratio = seen / chance;
            /* The last two terms cancel over a row, and take with them the first order of any rounding error. */
            terms[i] = seen * QS(log)(ratio) + (chance - seen);
            pull[first + i] = shots * (ratio - 1);
        }
        memset(terms + size, 0, sizeof sums);
        for (ptrdiff_t i = 0; i < size; i += QS_WIDTH) {
            QS_ROW next;
            memcpy(&next, terms + i, sizeof next);
            QS_EACH_LANE QS_AT(sums) += QS_AT(next);
        }
    }
    double total = 0;
    memcpy(terms, &sums, sizeof sums);
    for (ptrdiff_t i = 0; i < QS_WIDTH; i++) total += terms[i];
    *loss = 2 * shots * total;
}
QS_DISPATCH(deviance, (const QS_REAL *observed, const QS_REAL *predicted, QS_REAL *pull, ptrdiff_t count, QS_REAL shots,
                       QS_REAL lift, double *loss), (observed, predicted, pull, count, shots, lift, loss))
