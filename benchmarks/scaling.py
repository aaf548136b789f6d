"""Time and memory against N, the kernels' share of the machine's peak, Pauli pairs, and a batch."""

import argparse
import time

import numpy as np
from matplotlib.figure import Figure

import qsuper as qs
from benchmarks.common import NOISE, fit_row, pauli_labels, row_problem, seconds, table, traced
from benchmarks.kernels import kernel_jobs
from qsuper._support.threads import using_threads


def gemm_seconds(order):
    square = np.full((order, order), 1 + 1j)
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


def sizes(largest, plot):
    rows, figure = [], Figure((9, 3.4), layout="constrained")
    for dim in 2 ** np.arange(5, largest + 1):
        truth, given, values = row_problem(int(dim))
        for refine in (False, True):
            figures = measured(lambda g=given, v=values, r=refine: fit_row(g, v, refine=r), truth, 3 * dim)
            rows.append([dim, refine, f"{values.nbytes / 2**20:.3g}", *figures])
    print(table(["N", "refine", "data, MiB", "seconds", "GEMMs of order 3N", "peak MiB", "error"], rows))
    for ax, column, label in zip(figure.subplots(1, 2), (3, 5), ("seconds", "peak MiB"), strict=True):
        for first, name in enumerate(("refine=False", "default")):
            dims = [row[0] for row in rows[first::2]]
            ax.loglog(dims, [float(row[column]) for row in rows[first::2]], "o-", label=name)
        ax.set(xlabel="N", ylabel=label, xticks=dims, xticklabels=dims)
        ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        ax.legend()
    figure.savefig(plot, dpi=90)


def shares():
    source = np.ones(2**25)
    target = source.copy()
    peak = {"flops": 8 * 1536**3 / gemm_seconds(1536)}
    peak["bytes"] = 2 * source.nbytes / seconds(lambda: np.copyto(target, source), 3)
    jobs, rows = kernel_jobs(), []
    time.sleep(0.3)
    with using_threads():
        for name, (job, work, unit) in jobs.items():
            rate = work / seconds(job, 20)
            rows.append([name, f"{rate / 1e9:.0f} G{unit}/s", f"{rate / peak[unit]:.0%}"])
    print(f"GEMM {peak['flops'] / 1e9:.0f} Gflops/s; a copy moves {peak['bytes'] / 1e9:.0f} Gbytes/s")
    print(table(["kernel", "rate", "share"], rows))


def pairs():
    truth, labels = qs.random_channel(64, 3, seed=0), pauli_labels(np.random.default_rng(0), 85_500, 64**2)
    data = qs.simulate(truth, qs.PairDesign([label[:6] for label in labels], [label[6:] for label in labels]))
    figures = measured(lambda: qs.recover(data, rank=3), truth, 2048)
    print(table(["Pauli pairs: seconds", "GEMMs of order 2048", "peak MiB", "error"], [figures]))


def batch():
    design, rows = qs.BlockwiseDesign(row_problem(64)[1]), []
    datasets = [qs.simulate(qs.random_channel(64, 3, seed=k), design, noise=NOISE, seed=k) for k in range(100)]
    for refine in (False, True):
        times = [
            seconds(lambda t=threads, r=refine: list(qs.recover_many(datasets, rank=3, refine=r, threads=t)))
            for threads in (1, 2, 1, 2)
        ]
        one, two = min(times[::2]), min(times[1::2])
        rows.append([refine, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}"])
    print(table(["batch of 100: refine", "one core, s", "two cores, s", "gain"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["sizes", "shares", "pairs", "batch"])
    parser.add_argument("--qubits", type=int, default=10, help="the largest size")
    parser.add_argument("--plot", default="docs/images/scaling.png")
    arguments = parser.parse_args()
    parts = {"sizes": lambda: sizes(arguments.qubits, arguments.plot), "shares": shares, "pairs": pairs, "batch": batch}
    for part in arguments.parts:
        parts[part]()
