"""Follow a drifting dephasing rate through many experiments that share one design."""

import numpy as np

import qsuper as qs


def main(qubits=6):
    dim, rates = 2**qubits, np.linspace(0.01, 0.05, 20)
    operators = [np.eye(dim), np.diag(np.repeat([1, -1], dim // 2))]
    design = qs.BlockwiseDesign.random(dim, rank=2, seed=0)
    channels = (qs.Superoperator(operators, [1 - rate, rate]) for rate in rates)
    datasets = (qs.simulate(channel, design, noise=1e-4, seed=seed) for seed, channel in enumerate(channels))

    found = [1 - qs.process_fidelity(fit.superoperator) for fit in qs.recover_many(datasets, rank=2, kind="channel")]
    for rate, estimate in zip(rates, found, strict=True):
        print(f"rate {rate:.5f}, found {estimate:.5f}")
    return abs(found - rates).max()


if __name__ == "__main__":
    main()
