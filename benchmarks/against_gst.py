"""A repeated gate beside pyGSTi's gate set tomography, on one simulated device. It needs `pip install pygsti`.

The devices are sqrt(X) at an infidelity of 0.0002 with up to 256 repeats, and CZ at 0.002 with up to 32. pyGSTi runs
its own model pack through `StandardGST` in the mode "full TP", with fiducial pair reduction on two qubits.
"""

import argparse
import multiprocessing
import time
import warnings

import numpy as np
from scipy.linalg import expm

import qsuper as qs
from benchmarks.common import table
from benchmarks.error_bars import noisy_gate

SHOTS, FLIP, READOUT = 1000, 0.005, np.array([[0.99, 0.02], [0.01, 0.98]])
X, Y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
CASES = {1: (expm(-0.25j * np.pi * X), 2e-4, "X", 256), 2: (np.diag([1, 1, 1, -1.0]), 2e-3, "ZZ", 32)}
"""For each number of qubits: the gate, its infidelity, the angle that repeats amplify, and the most repeats."""

PULSES = {"Z+": "", "Z-": "xx", "X+": "y", "X-": "yyy", "Y+": "xxx", "Y-": "x", "Z": "", "X": "yyy", "Y": "x"}


class Device:
    """Quarter turns about X and Y on each qubit, and on two qubits a CZ. Gates are Pauli transfer matrices."""

    def __init__(self, rng, qubits):
        self.qubits, self.gates, self._rng = qubits, {}, rng
        for qubit in range(qubits):
            for name, axis in (("x", X), ("y", Y)):
                own = noisy_gate(rng, 1, 2e-4, expm(-0.25j * np.pi * axis)).to_ptm()
                self.gates[name, qubit] = np.kron(np.kron(np.eye(4**qubit), own), np.eye(4 ** (qubits - 1 - qubit)))
        if qubits == 2:
            self.gates["cz", 0] = noisy_gate(rng, 2, CASES[2][1], CASES[2][0]).to_ptm()
        self.tested = ("x", 0) if qubits == 1 else ("cz", 0)

    def counts(self, steps):
        state, effects = np.array([1, 0, 0, 1 - 2 * FLIP]), READOUT @ [[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5]]
        if self.qubits == 2:
            state, effects = np.kron(state, state), np.kron(effects, effects)
        for step in steps:
            state = self.gates[step] @ state
        return self._rng.multinomial(SHOTS, (effects @ state).clip(0))


def by_qsuper(device):
    design = qs.CountsDesign.random(2**device.qubits, rank=4, max_repeats=CASES[device.qubits][3], seed=0)

    def pulses(labels):
        return [(name, qubit) for qubit, label in enumerate(labels) for name in PULSES[label]]

    rows = zip(design.preparations, design.repeats, design.bases, strict=True)
    counts = [device.counts(pulses(state.split()) + [device.tested] * m + pulses(basis)) for state, m, basis in rows]
    began = time.perf_counter()
    return len(counts), qs.recover(qs.Dataset(design, counts)).superoperator, time.perf_counter() - began


def by_pygsti(device):
    """Its model pack with fiducial pair reduction, a trace-preserving fit, and its standard gauge optimisation."""
    import pygsti
    from pygsti.modelpacks import smq1Q_XY, smq2Q_XYCPHASE

    pack, names = (smq1Q_XY, smq2Q_XYCPHASE)[device.qubits - 1], {"Gxpi2": "x", "Gypi2": "y", "Gcphase": "cz"}
    design = pack.create_gst_experiment_design(CASES[device.qubits][3], fpr=device.qubits == 2)
    outcomes = [f"{index:0{device.qubits}b}" for index in range(2**device.qubits)]
    data = pygsti.data.DataSet(outcome_labels=outcomes)
    for circuit in design.all_circuits_needing_data:
        counts = device.counts([(names[layer.name], layer.sslbls[0]) for layer in circuit])
        data.add_count_dict(circuit, dict(zip(outcomes, counts.tolist(), strict=True)))
    data.done_adding_data()
    began, protocol = time.perf_counter(), pygsti.protocols.StandardGST(modes=["full TP"], verbosity=0)
    result = protocol.run(pygsti.protocols.ProtocolData(design, data), disable_checkpointing=True)
    model = result.estimates["full TP"].models["stdgaugeopt"]
    gate = model.operations[("Gxpi2", 0) if device.qubits == 1 else ("Gcphase", 0, 1)].to_dense()
    return len(data), qs.Superoperator.from_ptm(gate), time.perf_counter() - began


def row(method, qubits, seed):
    warnings.simplefilter("ignore")
    device, (target, _, angle, _) = Device(np.random.default_rng(seed), qubits), CASES[qubits]
    circuits, found, seconds = method(device)
    budget, truth = (
        qs.error_budget(one, target) for one in (found, qs.Superoperator.from_ptm(device.gates[device.tested]))
    )
    return (
        circuits,
        seconds,
        budget.infidelity / truth.infidelity - 1,
        budget.hamiltonian[angle] - truth.hamiltonian[angle],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, nargs=2, default=[5, 1], help="how many of one qubit, and of two")
    parser.add_argument("--cap", type=float, default=600, help="the seconds after which a fit is given up")
    arguments, rows = parser.parse_args(), []
    for qubits, count in zip(CASES, arguments.devices, strict=True):
        for name, method in (("qsuper", by_qsuper), ("pyGSTi", by_pygsti)):
            with multiprocessing.Pool(1) as pool:
                try:
                    runs = [pool.apply_async(row, (method, qubits, seed)).get(arguments.cap) for seed in range(count)]
                except multiprocessing.TimeoutError:
                    rows.append([qubits, name, "", "", f"over {arguments.cap:g}", "", ""])
                    continue
            circuits, seconds, infidelity, angle = np.sqrt(np.mean(np.square(runs), axis=0))
            figures = (
                f"{circuits:,.0f}",
                f"{circuits * SHOTS:,.0f}",
                f"{seconds:.2g}",
                f"{infidelity:.0%}",
                f"{angle:.1e}",
            )
            rows.append([qubits, name, *figures])
    print(table(["qubits", "method", "circuits", "shots", "seconds", "error of the infidelity", "of the angle"], rows))


if __name__ == "__main__":
    main()
