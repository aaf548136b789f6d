"""`qsuper demo`."""

import numpy as np

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._fitting.fit import Fit
from qsuper._fitting.recover import recover
from qsuper._fitting.simulate import simulate
from qsuper._maps.metrics import frobenius_error
from qsuper._maps.paulis import MATRICES
from qsuper._maps.random_maps import random_channel, random_lindbladian
from qsuper._maps.superoperator import Superoperator
from qsuper._support.arrays import Array

_RANK = 3
_NOISE = 1e-4
_TIMES = [0.03, 0.1, 0.3]
_MOST_SPINS = 6  # a longer chain would take minutes


def _spin_chain(spins: int, rng: np.random.Generator) -> Superoperator:
    """Return a Heisenberg chain in a field, whose first spin decays."""

    def from_site(operator: Array, site: int) -> Array:
        return np.kron(np.kron(np.eye(2**site), operator), np.eye(2 ** (spins - site) // len(operator)))

    exchange = np.sum([np.kron(pauli, pauli) for pauli in MATRICES[1:]], axis=0)
    terms = [from_site(MATRICES[1], site) for site in range(spins)]
    terms += [from_site(exchange, site) for site in range(spins - 1)]
    hamiltonian = np.tensordot(rng.uniform(0.2, 0.6, len(terms)), terms, 1)
    return Superoperator.from_lindblad(hamiltonian, [from_site(np.array([[0, 0.3], [0, 0]]), 0)])


def _report(name: str, fit: Fit, truth: Superoperator) -> bool:
    """Print a line on the fit, and return whether it is ok."""
    error = frobenius_error(fit.superoperator, truth)
    print(f"{name:<12} error {error:.1e}   time {fit.seconds:.2f} s   {'ok' if fit.ok else 'NOT OK'}")
    return fit.ok


def run_demo(qubits: int, seed: int) -> bool:
    """Print the demonstration, and return whether all its fits are ok."""
    dim = 2**qubits
    design = BlockwiseDesign.random(dim, rank=_RANK, seed=seed)
    used = design.shape[0] * design.shape[1]
    print(f"{qubits} qubits (N = {dim}), rank {_RANK}, Pauli observables, noise {_NOISE:g}")
    print(f"measurements: {used:,} of N^4 = {dim**4:,} ({used / dim**4:.2%})")
    all_ok = True
    for name, draw in (("channel", random_channel), ("Lindbladian", random_lindbladian)):
        truth = draw(dim, _RANK, seed=seed + 1)
        data = simulate(truth, design, noise=_NOISE, seed=seed + 2)
        all_ok &= _report(name, recover(data, rank=_RANK), truth)

    truth = random_channel(dim, _RANK, seed=seed + 1)
    print("the same channel, from Paulis in whole families")
    design = BlockwiseDesign.random(dim, rank=_RANK, grouped=True, seed=seed)
    all_ok &= _report("grouped", recover(simulate(truth, design, noise=_NOISE, seed=seed + 2), rank=_RANK), truth)
    spins = min(qubits, _MOST_SPINS)
    print(f"{spins} spins, from a series of {len(_TIMES)} times, with nothing known of the generator")
    chain = _spin_chain(spins, np.random.default_rng(seed))
    design = BlockwiseDesign.random(chain.dim, rank=_RANK, seed=seed)
    data = simulate(chain, design, times=_TIMES, noise=_NOISE, seed=seed + 2)
    return _report("spin chain", recover(data), chain) and all_ok
