"""The experiments. Each takes `run(settings, trials)`, which gives every setting's results by quantity."""

from itertools import product

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import MAPS, table
from benchmarks.paper.trials import Setting

METHODS = ("als-n2", "als-p", "als-n", "als-i")
SIZES = {8: (50, 0.4), 16: (120, 0.4), 64: (450, 0.1)}
# Lang and Lu, in the order of METHODS: relative Frobenius errors, seconds and, at N = 8, diamond errors.
PUBLISHED = {
    ("channel", 8): [(5.86e-4, 1.30e-3, 9.32e-4, 1.04e-3), (5.68, 0.337, 0.082, 0.055)],
    ("channel", 16): [(6.86e-4, 9.45e-4, 6.55e-4, 6.82e-4), (313, 2.96, 0.670, 0.363)],
    ("channel", 64): [(None, None, 6.50e-4, 7.01e-4), (None, None, 196, 26.9)],
    ("lindbladian", 8): [(7.83e-4, 1.91e-3, 1.44e-3, 1.69e-3), (4.82, 0.340, 0.086, 0.056)],
    ("lindbladian", 16): [(5.77e-4, 8.54e-4, 5.99e-4, 6.29e-4), (305, 2.15, 0.692, 0.376)],
    ("lindbladian", 64): [(None, None, 1.92e-4, 2.11e-4), (None, None, 217, 30.1)],
}
DIAMOND = {"channel": (7.26e-4, 1.69e-3, 1.25e-3, 1.38e-3), "lindbladian": (7.23e-4, 1.96e-3, 1.32e-3, 1.59e-3)}


def _means(results, settings, quantity):
    return np.array([results[setting][quantity].mean() for setting in settings])


def _panels(count):
    figure = Figure((4.4 * count, 3.5), layout="constrained")
    return figure, figure.subplots(1, count)


def tables(run, quick):
    rows = []
    for (kind, dim), (errors, times) in PUBLISHED.items():
        (count, subset), methods = SIZES[dim], [m for m, error in zip(METHODS, errors, strict=True) if error]
        for method in methods if dim == 8 or not quick else []:
            setting, index = Setting(method, dim, count, 3, kind, 1e-4, subset, diamond=dim == 8), METHODS.index(method)
            found = run([setting], 10)[setting]
            diamond = f"{found['diamond'].mean() / 2:.2e} ({DIAMOND[kind][index]:.2e})" if dim == 8 else ""
            error = f"{found['error'].mean():.2e} ({errors[index]:.2e})"
            rows.append([kind, dim, method, error, diamond, f"{found['seconds'].mean():.3g} ({times[index]:g})"])
    return table(["map", "N", "method", "Frobenius error", "half the diamond error", "seconds"], rows), None


def two_qubit_rates(run, quick):
    (figure, axes), rows = _panels(2), []
    grids = ([16], [32]) if quick else ([8, 9, 10, 11, 12, 13, 14, 15, 16], [8, 16, 24, 32, 48])
    for ax, pauli, counts in zip(axes, (False, True), grids, strict=True):
        for method in ("als-n2", "als-n2 fixed", *METHODS[1:]):
            settings = [Setting(method, 4, count, 2, pauli=pauli, retries=2 if pauli else 5) for count in counts]
            rates = _means(run(settings, 6 if pauli else 20), settings, "rate")
            ax.plot(counts, rates, "o-", label=method, alpha=0.8)
            rows += [[method, counts[np.argmax(rates == 1)] if 1 in rates else "more than 16"]] * (not pauli)
        ax.set(xlabel="observables", ylabel="recovery rate", title="Pauli, with repeats" if pauli else "random dense")
    axes[0].legend(fontsize="small")
    return table(["method", "fewest observables with no failure"], rows), figure


def four_qubit_rates(run, quick):
    (figure, axes), counts = _panels(2), [130] if quick else [52, 60, 70, 80, 95, 110, 130]
    for (kind, line), (index, method) in product(zip(MAPS, ("o-", "s--"), strict=True), enumerate(METHODS[1:])):
        settings = [Setting(method, 16, count, 3, kind, subset=0.4, retries=0) for count in counts]
        results = run(settings, 4)
        for ax, quantity in zip(axes, ("rate", "seconds"), strict=True):
            ax.plot(counts, _means(results, settings, quantity), line, color=f"C{index}", label=f"{method}, {kind}")
    axes[0].set(xlabel="observables", ylabel="recovery rate")
    axes[1].set(xlabel="observables", ylabel="seconds", yscale="log")
    axes[0].legend(fontsize="small")
    return "", figure


def noisy_convergence(run, quick):
    (figure, axes), counts = _panels(3), [200, 356] if quick else [135, 200, 356, 625, 1000]
    for subset in [1.0] if quick else [0.2, 0.4, 0.6, 0.8, 1.0]:
        settings = [Setting("als-i", 25, count, 4, "lindbladian", 1e-3, subset, retries=1) for count in counts]
        results = run(settings, 3)
        for ax, quantity in zip(axes, ("error", "seconds", "steps"), strict=True):
            ax.loglog(counts, _means(results, settings, quantity), "o-", label=f"subset {subset:g}")
            ax.set(xlabel="observables", ylabel=quantity, xticks=counts, xticklabels=counts)
            ax.tick_params(axis="x", which="minor", labelbottom=False)
    axes[0].legend(fontsize="small")
    errors = _means(results, settings, "error")
    slope = np.polyfit(np.log(counts), np.log(errors), 1)[0]
    return table(
        ["observables", *counts, "slope"], [["ALS-N error", *map("{:.1e}".format, errors), f"{slope:.2f}"]]
    ), figure


def thresholds(run, quick):
    figure, axes = _panels(2)
    dims, jumps = ([8], [1]) if quick else ([8, 16, 24, 30], [1, 3, 6, 10, 14])
    by_dim = [Setting("als-i", dim, round(dim * share), 2) for dim in dims for share in (2.3, 2.6, 2.9, 3.2, 3.6, 4)]
    by_rank = [
        Setting("als-i", 16, count, number + 2, "lindbladian", retries=0)
        for number in jumps
        for count in (64, 96, 128, 160, 192, 224, 260)
        if count >= 16 * (number + 2)
    ]
    rates = [_means(run(settings, trials), settings, "rate") for settings, trials in ((by_dim, 6), (by_rank, 2))]
    positions = ([setting.dim for setting in by_dim], [setting.rank - 2 for setting in by_rank])
    labels = ("N, at rank 2", "jump operators, at N = 16")
    for ax, settings, where, rate, label in zip(axes, (by_dim, by_rank), positions, rates, labels, strict=True):
        dots = ax.scatter(where, [setting.count for setting in settings], 70, rate, "s", vmin=0, vmax=1)
        ax.set(xlabel=label, ylabel="observables")
    figure.colorbar(dots, ax=axes, label="recovery rate")
    passed = [setting for setting, rate in zip(by_dim, rates[0], strict=True) if rate == 1]
    fewest = [min((setting.count for setting in passed if setting.dim == dim), default="none") for dim in dims]
    return table(["N", *dims], [["fewest observables with no failure", *fewest]]), figure


EXPERIMENTS = (tables, two_qubit_rates, four_qubit_rates, noisy_convergence, thresholds)
