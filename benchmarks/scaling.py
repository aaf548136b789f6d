"""Time and memory against N, the kernels' share of the machine's peak, Pauli pairs, time series, and a batch."""

import argparse
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from matplotlib.figure import Figure

import qsuper as qs
from benchmarks.common import MAPS, NOISE, flawed, pauli_labels, row_problem, seconds, table, traced
from benchmarks.kernels import kernel_jobs
from benchmarks.open_systems import hopping_chain, ion_chain, spin_chain
from qsuper._support.threads import using_threads


def gemm_seconds(order, dtype=complex):
    square = np.full((order, order), 1 + 1j, dtype)
    best = seconds(lambda: square @ square, 2 if order > 1000 else 5)
    time.sleep(0.3)  # NumPy's idle BLAS threads would slow what follows
    return best


def measured(job, truth, order):
    yardstick = gemm_seconds(order)
    fit, mebibytes = traced(job)
    took = fit.seconds if fit.seconds > 3 else seconds(job, 3)  # tracing slows only short fits
    assert fit.ok
    error = qs.frobenius_error(fit.superoperator, truth)
    return [f"{took:.3g}", f"{took / yardstick:.3g}", f"{mebibytes:.0f}", f"{error:.1e}"]


def size_rows(largest, grouped):
    """Yield the rows for a channel of unknown rank. One reading is the time that NumPy takes to sum the values."""
    for qubits in range(6, largest + 1):
        dim = 2**qubits
        truth, design = (
            qs.random_channel(dim, 3, seed=0),
            qs.BlockwiseDesign.random(dim, rank=3, grouped=grouped, seed=0),
        )
        data = qs.simulate(truth, design, noise=NOISE, seed=0)
        reading = seconds(data.values.sum, 3)
        for refine in (False, True)[: 1 + (qubits < 12)]:
            took, _, mebibytes, error = measured(partial(qs.recover, data, kind="channel", refine=refine), truth, 512)
            name = ("grouped" if grouped else "independent") + ("" if refine else ", refine=False")
            yield [
                name,
                dim,
                f"{data.values.nbytes / 2**20:.0f}",
                took,
                f"{float(took) / reading:.0f}",
                mebibytes,
                error,
            ]


def sizes(largest, plot):
    rows, figure = (
        [*size_rows(min(largest, 10), False), *size_rows(largest, True)],
        Figure((9, 3.4), layout="constrained"),
    )
    print(table(["Paulis", "N", "values, MiB", "seconds", "readings", "peak MiB", "error"], rows))
    dims = sorted({row[1] for row in rows})
    for ax, column, label in zip(figure.subplots(1, 2), (3, 5), ("seconds", "peak MiB"), strict=True):
        for name in dict.fromkeys(row[0] for row in rows):
            points = np.array([(row[1], float(row[column])) for row in rows if row[0] == name])
            ax.loglog(*points.T, "o--" if "refine" in name else "o-", color=f"C{int('grouped' in name)}", label=name)
        ax.set(xlabel="N", ylabel=label, xticks=dims, xticklabels=dims)
        ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    ax.legend()
    figure.savefig(plot, dpi=90)


def general_map(qubits):
    """The largest size without a channel's constraint, which alone is cubic in N."""
    truth = qs.random_channel(2**qubits, 3, seed=0)
    data = qs.simulate(truth, qs.BlockwiseDesign.random(2**qubits, rank=3, grouped=True, seed=0), noise=NOISE, seed=0)
    figures = measured(partial(qs.recover, data, refine=False), truth, 2048)
    print(table(["grouped, general, unrefined: seconds", "GEMMs of order 2048", "peak MiB", "error"], [figures]))


def flaws():
    design, rows = qs.BlockwiseDesign.random(64, rank=3, seed=0), []
    for kind, flaw in [
        *(("channel", flaw) for flaw in ("none", "sigma", "missing", "outliers")),
        ("lindbladian", "none"),
    ]:
        truth = MAPS[kind](64, 3, seed=0)
        data = flawed(np.random.default_rng(0), qs.simulate(truth, design, noise=NOISE, seed=0), flaw)
        took, _, mebibytes, error = measured(partial(qs.recover, data, kind=kind), truth, 512)
        rows.append([kind, flaw, took, mebibytes, error])
    print(table(["kind", "flaw", "seconds", "peak MiB", "error"], rows))


def counts(largest):
    """A random channel of rank 3, with shots in proportion to the outcomes."""
    rows = []
    for qubits in range(4, largest + 1, 2):
        dim = 2**qubits
        truth, design = qs.random_channel(dim, 3, seed=0), qs.CountsDesign.random(dim, rank=3, seed=0)
        data = qs.simulate(truth, design, shots=16 * dim, seed=0)
        took, _, mebibytes, error = measured(partial(qs.recover, data, rank=3), truth, 512)
        rows.append([qubits, design.shape[0], 16 * dim, took, mebibytes, error])
    print(table(["qubits", "circuits", "shots", "seconds", "peak MiB", "error"], rows))


def series_row(name, data, truth, **options):
    took, _, mebibytes, error = measured(partial(qs.recover, data, **options), truth, 512)
    return [name, truth.dim, took, mebibytes, error]


def short_series():
    """Yield the rows for blockwise designs at three short times, with no structure given."""
    _, hamiltonian, jumps = spin_chain(np.random.default_rng(0), 6)
    cases = [("random, one jump", qs.random_lindbladian(dim, 3, seed=0), 0.1) for dim in (32, 64, 128)]
    for name, truth, last in [
        *cases,
        ("six spins that decay", qs.Superoperator.from_lindblad(hamiltonian, jumps), 0.3),
    ]:
        design = qs.BlockwiseDesign.random(truth.dim, rank=3, seed=0)
        data = qs.simulate(truth, design, times=last * np.array([0.2, 0.5, 1]), noise=NOISE, seed=0)
        yield series_row(name, data, truth)


def hopping_series(largest):
    """Yield the rows for named couplings. The data leave their signs open, so the error is that of their sizes."""
    for qubits in range(6, largest + 1, 2):
        chain = hopping_chain(np.random.default_rng(0), qubits)
        hamiltonian = sum(chain.values[name] * term for name, term in chain.terms.items())
        truth = qs.Superoperator.from_lindblad(
            hamiltonian, [chain.values[k] ** 0.5 * j for k, j in chain.jumps.items()]
        )
        design = qs.GridDesign(chain.kets, [("I" * qubit + "Z").ljust(qubits, "I") for qubit in range(qubits)])
        job = partial(
            qs.recover, qs.simulate(truth, design, times=chain.times, noise=chain.noise, seed=0), terms=chain.terms
        )
        fit, mebibytes = traced(job)
        assert fit.ok
        error = max(abs(abs(fit.coefficients[name]) / chain.values[name] - 1) for name in chain.terms)
        yield ["one excitation, named terms", truth.dim, f"{seconds(job, 3):.3g}", f"{mebibytes:.0f}", f"{error:.1e}"]


def quenches(largest):
    """Yield the rows for a chain of ions that is half excited. With decay it is two ions shorter."""
    for ions, rate in ((largest - 2, 0.02), (largest, 0)):
        rng = np.random.default_rng(0)
        chain = ion_chain(rng, ions, rate)
        fit, mebibytes = traced(
            partial(qs.recover, chain.dataset(chain.measured(rng)), terms=chain.terms, jumps=chain.jumps)
        )
        assert fit.ok
        error = abs(abs(fit.coefficients["range 1"]) / chain.values["range 1"] - 1)
        yield [
            f"half excited, {'open' if rate else 'closed'}",
            2**ions,
            f"{fit.seconds:.3g}",
            f"{mebibytes:.0f}",
            f"{error:.1e}",
        ]


def ions(largest):
    print(table(["ions", "N", "seconds", "peak MiB", "error"], list(quenches(largest))))


def series(largest):
    warnings.simplefilter("ignore", qs.FitWarning)  # of those signs
    print(
        table(
            ["system", "N", "seconds", "peak MiB", "error"],
            [
                *short_series(),
                *hopping_series(min(largest, 10)),
            ],
        )
    )


def shares():
    source = np.ones(2**25)
    target = source.copy()
    peak = {"flops": 8 * 1536**3 / gemm_seconds(1536), "single flops": 8 * 1536**3 / gemm_seconds(1536, np.complex64)}
    peak["bytes"] = 2 * source.nbytes / seconds(lambda: np.copyto(target, source), 3)
    jobs, rows = kernel_jobs(), []
    time.sleep(0.3)
    with using_threads():
        for name, (job, work, unit) in jobs.items():
            rate = work / seconds(job, 20)
            rows.append([name, f"{rate / 1e9:.0f} G{unit.split()[-1]}/s", f"{rate / peak[unit]:.0%}"])
    print("Peaks, in 10^9 a second:", ", ".join(f"{rate / 1e9:.0f} {unit}" for unit, rate in peak.items()))
    print(table(["kernel", "rate", "share"], rows))


def pairs():
    truth, labels = qs.random_channel(64, 3, seed=0), pauli_labels(np.random.default_rng(0), 85_500, 64**2)
    data = qs.simulate(truth, qs.PairDesign([label[:6] for label in labels], [label[6:] for label in labels]))
    figures = measured(lambda: qs.recover(data, rank=3), truth, 2048)
    print(table(["Pauli pairs: seconds", "GEMMs of order 2048", "peak MiB", "error"], [figures]))


def batch(rounds=3):
    """The settings take turns, since the machine's speed drifts. The times include starting the workers."""
    design, rows = qs.BlockwiseDesign(row_problem(64)[1]), []
    datasets = [qs.simulate(qs.random_channel(64, 3, seed=k), design, noise=NOISE, seed=k) for k in range(100)]

    def on_cores(count, refine):
        return list(qs.recover_many(datasets, rank=3, refine=refine, threads=count))

    def on_threads(refine):
        with ThreadPoolExecutor(2) as pool:
            return list(qs.recover_many(datasets, rank=3, refine=refine, executor=pool))

    for refine in (True, False):
        jobs = (partial(on_cores, 1, refine), partial(on_cores, 2, refine), partial(on_threads, refine))
        one, two, threaded = np.mean([[seconds(job) for job in jobs] for _ in range(rounds)], axis=0)
        rows.append([refine, *(f"{figure:.2f}" for figure in (one, two, one / two, one / threaded))])
    print(table(["batch of 100: refine", "one core, s", "two cores, s", "gain", "gain with threads"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        default=["sizes", "general", "flaws", "ions", "counts", "series", "shares", "pairs", "batch"],
    )
    parser.add_argument("--qubits", type=int, default=10, help="the largest size; 12 needs 12 GiB")
    parser.add_argument("--plot", default="docs/images/scaling.png")
    arguments = parser.parse_args()
    parts = {"sizes": lambda: sizes(arguments.qubits, arguments.plot), "shares": shares, "pairs": pairs, "batch": batch}
    parts |= {
        "general": partial(general_map, arguments.qubits),
        "flaws": flaws,
        "ions": partial(ions, arguments.qubits),
        "counts": partial(counts, min(arguments.qubits, 8)),
    }
    parts["series"] = partial(series, arguments.qubits)
    for part in arguments.parts:
        parts[part]()
