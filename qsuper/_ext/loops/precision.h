/* All the loops, in the precision that simd.h has just named.
 *
 * A cell is one cache line of complex numbers, real parts first: eight in single precision, four in double.
 * Its lanes never mix, so an XOR of indices moves whole cells and needs no shuffle. */
#define QS_LANES QS(lanes)
#define QS_CELL QS(cell)

typedef QS_REAL QS_LANES __attribute__((vector_size(32), aligned(sizeof(QS_REAL)), may_alias));
typedef struct { QS_LANES re, im; } QS_CELL;

#include "dense.h"
#include "pauli.h"
#include "substitution.h"
#include "walsh.h"

#undef QS
#undef QS_REAL
#undef QS_CONJUGATE
#undef QS_SWAP_PARTS
