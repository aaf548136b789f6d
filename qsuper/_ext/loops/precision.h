/* All the loops, in the precision that simd.h has just named.
 *
 * A cell is one cache line of complex numbers, real parts first: eight in single precision, four in double.
 * Its lanes never mix, so an XOR of indices moves whole cells and needs no shuffle. A row is half a cell.
 *
 * Arithmetic stands inside QS_EACH_LANE, on QS_LANES that QS_AT takes from a row. With vector extensions that is
 * one statement on whole rows. In plain C it is a loop over the lanes. */
#define QS_LANES QS(lanes)
#define QS_ROW QS(row)
#define QS_CELL QS(cell)
#define QS_WIDTH ((ptrdiff_t)(32 / sizeof(QS_REAL)))

#if QS_PLAIN
typedef QS_REAL QS_LANES;
typedef struct { QS_REAL lanes[32 / sizeof(QS_REAL)]; } QS_ROW;
#define QS_EACH_LANE for (int lane = 0; lane < QS_WIDTH; lane++)
#define QS_AT(row) (row).lanes[lane]
#else
typedef QS_REAL QS_LANES __attribute__((vector_size(32), aligned(sizeof(QS_REAL)), may_alias));
typedef QS_LANES QS_ROW;
#define QS_EACH_LANE
#define QS_AT(row) (row)
#endif
typedef struct { QS_ROW re, im; } QS_CELL;
#define QS_RE(cell) QS_AT((cell).re)
#define QS_IM(cell) QS_AT((cell).im)

#include "dense.h"
#include "deviance.h"
#include "outcomes.h"
#include "pauli.h"
#include "product.h"
#include "substitution.h"
#include "propagation.h"
#include "transpose.h"
#include "walsh.h"

#undef QS
#undef QS_REAL
#undef QS_CONJUGATE
#undef QS_SWAP_PARTS
