"""`qsuper demo`."""

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._fitting.recover import recover
from qsuper._maps.metrics import frobenius_error
from qsuper._maps.random_maps import random_channel, random_lindbladian
from qsuper._models.simulate import simulate

_RANK = 3
_NOISE = 1e-4


def run_demo(qubits: int, seed: int) -> bool:
    """Print the demonstration, and return whether both fits are ok."""
    dim = 2**qubits
    design = BlockwiseDesign.random(dim, rank=_RANK, seed=seed)
    used = design.shape[0] * design.shape[1]
    print(f"{qubits} qubits (N = {dim}), rank {_RANK}, Pauli observables, noise {_NOISE:g}")
    print(f"measurements: {used:,} of N^4 = {dim**4:,} ({used / dim**4:.2%})")
    all_ok = True
    for name, draw in (("channel", random_channel), ("Lindbladian", random_lindbladian)):
        truth = draw(dim, _RANK, seed=seed + 1)
        data = simulate(truth, design, noise=_NOISE, seed=seed + 2)
        fit = recover(data, rank=_RANK)
        error = frobenius_error(fit.superoperator, truth)
        print(f"{name:<12} error {error:.1e}   time {fit.seconds:.2f} s   {'ok' if fit.ok else 'NOT OK'}")
        all_ok &= fit.ok
    return all_ok
