"""Scaled gradient descent on the public sensing operator, against the paper's Nesterov-ALS."""

import time

import numpy as np
from matplotlib.figure import Figure

import qsuper as qs


def scaled_gradient_descent(design, values, kraus):
    """Yield ever better Kraus operators. The gradient is scaled by the inverse Gram matrices of both its sides."""
    of_states = np.linalg.inv(design.states.T @ design.states.conj())
    while True:
        J = qs.sensing.operator(design, kraus)
        residual = values.ravel() - (J @ kraus.ravel()).real
        gradient = (J.H @ residual).reshape(kraus.shape)
        of_operators = np.linalg.inv(np.einsum("aij,bij->ab", kraus, kraus.conj()))
        step = np.tensordot(of_operators, gradient @ of_states, 1)
        change = 2 * (J @ step.ravel()).real
        kraus = kraus + (change @ residual) / (change @ change) * step  # the best length, to first order
        yield kraus


def main(qubits=6, path="own_solver.png"):
    truth, design = qs.random_channel(2**qubits, 2, seed=0), qs.BlockwiseDesign.random(2**qubits, rank=2, seed=0)
    values = qs.simulate(truth, design, noise=1e-4, seed=0).values
    curves = {"scaled gradient descent": [], "Nesterov-ALS": []}

    steps = scaled_gradient_descent(design, values, qs.random_channel(design.dim, 2, seed=1).to_kraus())
    seconds = 0
    for _ in range(75):
        began = time.perf_counter()
        kraus = next(steps)
        seconds += time.perf_counter() - began
        curves["scaled gradient descent"].append((seconds, qs.frobenius_error(qs.Superoperator(kraus), truth)))

    lefts, row = [], qs.sensing.BlockRow(design, values)

    def keep(step):
        lefts.append((time.perf_counter() - began, step.left))

    began = time.perf_counter()
    qs.sensing.als(design, values, 2, method="als-n", start="random", callback=keep)
    for seconds, U in lefts:
        curves["Nesterov-ALS"].append((seconds, qs.frobenius_error(row.reconstruct(U, row.solve_right(U)), truth)))

    figure = Figure((6, 4), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.loglog(*np.transpose(curve), ".-", label=name)
        print(f"{name}: error {curve[-1][1]:.1e} after {curve[-1][0]:.2g} s")
    axes.set(xlabel="seconds", ylabel="relative error", title=f"A channel of rank 2 on {qubits} qubits, from random")
    axes.legend()
    figure.savefig(path)
    return max(curve[-1][1] for curve in curves.values())


if __name__ == "__main__":
    main()
