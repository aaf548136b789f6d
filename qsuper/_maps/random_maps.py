"""Random channels and Lindbladians, drawn as in the paper's tables."""

import numpy as np

from qsuper._maps.paulis import planned_size
from qsuper._maps.superoperator import Superoperator
from qsuper._support import checks
from qsuper._support.arrays import Seed, complex_normal, haar_isometry, hermitian_part
from qsuper._support.memory import require_memory


def _checked(dim: int, rank: int, seed: Seed) -> tuple[int, int, np.random.Generator]:
    dim, rank = planned_size(dim, rank)
    require_memory(80 * rank * dim**2, f"A map of dimension {dim} and rank {rank}", "Lower dim or rank.")
    return dim, rank, checks.generator(seed)


def random_channel(dim: int, rank: int, *, seed: Seed = None) -> Superoperator:
    """Return a random channel whose Kraus operators are the blocks of a Haar isometry.

    This is the ensemble of Bruzda, Cappellini, Sommers and Zyczkowski.

    >>> random_channel(8, rank=3, seed=0)
    <Superoperator: dim 8, rank 3>
    """
    dim, rank, rng = _checked(dim, rank, seed)
    return Superoperator(haar_isometry(rng, rank * dim, dim).reshape(rank, dim, dim))


def random_lindbladian(dim: int, rank: int, *, seed: Seed = None) -> Superoperator:
    """Return a generator with a half-filled random Hamiltonian and rank - 2 traceless Gaussian jump operators."""
    dim, rank, rng = _checked(dim, checks.integer("rank", rank, 2), seed)
    filled = np.triu(rng.random((dim, dim)) < 0.5)
    entries = rng.uniform(-1, 1, (dim, dim, 2)).view(complex)[..., 0]
    hamiltonian = hermitian_part(entries) * (filled | filled.T) / 5
    jumps = complex_normal(rng, rank - 2, dim, dim) / 10
    jumps[:, 0, 0] -= np.einsum("aii->a", jumps)
    return Superoperator.from_lindblad(hamiltonian, jumps)
