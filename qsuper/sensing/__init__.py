"""The engine: sensing operators, the normal equations of a block row, and the methods of Lang and Lu.

`als` runs one of the paper's methods. `BlockRow` has its half-steps, for a loop of one's own. `operator` is the sensing
operator as a SciPy LinearOperator, for any other solver. None of them chooses a rank or judges a result.

To read the method itself, begin at _paper/__init__.py.
"""

from qsuper.sensing._als import als
from qsuper.sensing._block_row import BlockRow
from qsuper.sensing._linear_operator import operator

__all__ = ["BlockRow", "als", "operator"]
