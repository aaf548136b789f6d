"""Plots of a fit. Each draws on `ax`, or on a new figure, and returns the axes. They need matplotlib."""

import math
from typing import Any

import numpy as np

from qsuper._budget.gate import GateBudget
from qsuper._designs.counts import CountsDesign, is_repeated
from qsuper._designs.dataset import Dataset, filled_values, qubit_numbers, seen_mask
from qsuper._dynamics.traces import liveliest_traces
from qsuper._fitting import error_budget as budget
from qsuper._fitting.fit import Fit, details_of, renumbered
from qsuper._fitting.simulate import predicted
from qsuper._fitting.survey import Survey
from qsuper._maps import paulis
from qsuper._maps.operators import largest_products
from qsuper._maps.superoperator import Superoperator, as_superoperator, require_same_dim
from qsuper._support import checks
from qsuper._support.arrays import Array
from qsuper._support.graph_layout import positions
from qsuper._support.optional import require

__all__ = [
    "coefficients",
    "convergence",
    "curves",
    "error_budget",
    "jump",
    "ptm",
    "residuals",
    "spectrum",
    "summary",
    "survey",
]

_MAX_PTM_QUBITS = 5
_SHOWN_PRODUCTS = 12
_COLOURS_OF_TOTALS = {"incoherent": "C0", "coherent": "C1"}


def _axes(ax: Any) -> Any:
    """Return the given axes, or those of a new figure."""
    if ax is None:
        _, ax = require("matplotlib.pyplot").subplots(layout="constrained")
    return ax


def _literal(text: str) -> str:
    """Return the text with its dollar signs escaped, so that a label from a file is not read as mathematics."""
    return text.replace("$", r"\$")


def _whole_ticks(ax: Any) -> None:
    ax.xaxis.set_major_locator(require("matplotlib.ticker").MaxNLocator(integer=True, min_n_ticks=1))


def convergence(fit: Fit, *, ax: Any = None) -> Any:
    """The last solver's loss at each step."""
    checks.instance("fit", fit, Fit)
    ax = _axes(ax)
    losses = fit.loss_history
    ax.plot(losses, marker=".")
    if len(losses) and 0 < 10 * losses.min() < losses.max():
        ax.set_yscale("log")
    ax.set(xlabel="step", ylabel="loss", title=_literal(f"Convergence: {fit.stop_reason.replace('_', ' ')}"))
    _whole_ticks(ax)
    return ax


def spectrum(fit: Fit, *, ax: Any = None) -> Any:
    """The sizes of the core's weights, and on a second scale how far each rank's gain exceeded chance."""
    checks.instance("fit", fit, Fit)
    ax = _axes(ax)
    weights = fit.core.weights
    for chosen, colour, label in ((weights > 0, "C0", "weight"), (weights < 0, "C3", "negative weight")):
        if chosen.any():
            ax.bar(1 + np.flatnonzero(chosen), abs(weights[chosen]), color=colour, alpha=0.6, label=label, log=True)
    ax.set(xlabel="operator, or rank", ylabel="size of weight", title=f"Weights and evidence for rank {fit.core.rank}")
    handles, _ = ax.get_legend_handles_labels()
    legend_axes = ax
    trials = [trial for trial in fit.rank_evidence if not np.isnan(trial.significance)]
    if trials:
        ranks = [trial.rank for trial in trials]
        gains = [trial.significance for trial in trials]
        legend_axes = ax.twinx()
        handles += legend_axes.semilogy(ranks, np.clip(gains, 1e-2, 1e6), "o-", color="C1", label="gain of this rank")
        handles.append(legend_axes.axhline(1, color="C1", linestyle=":", label="most that chance gives"))
        legend_axes.set_ylabel("gain / chance")
    if handles:
        legend_axes.legend(handles=handles, loc="upper right", fontsize="small")
    _whole_ticks(ax)
    return ax


def ptm(superoperator: Superoperator | Fit, *, target: Any = None, ax: Any = None) -> Any:
    """The Pauli transfer matrix of a map or a fit, or its difference from a target's, up to five qubits."""
    if isinstance(superoperator, Fit):
        shown = superoperator.superoperator
    else:
        shown = as_superoperator("superoperator", superoperator)
    qubits = paulis.require_qubits(shown.dim, "ptm")
    qubits = checks.integer("the number of qubits in a PTM plot", qubits, 1, _MAX_PTM_QUBITS)
    matrix = shown.to_ptm()
    title = "Pauli transfer matrix"
    if target is not None:
        target = as_superoperator("target", target)
        require_same_dim(shown, target)
        matrix -= target.to_ptm()
        title = "PTM minus the target's"

    ax = _axes(ax)
    largest = abs(matrix).max() or 1.0
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-largest, vmax=largest)
    ax.figure.colorbar(image, ax=ax)
    ticks = np.arange(0, len(matrix), max(1, len(matrix) // 16))
    labels = paulis.spell(paulis.digits(ticks, 4, qubits), paulis.LETTERS)
    ax.set_xticks(ticks, labels, rotation=90, family="monospace", fontsize="small")
    ax.set_yticks(ticks, labels, family="monospace", fontsize="small")
    ax.set(xlabel="input", ylabel="output", title=title)
    return ax


def error_budget(map_or_fit: Any, target: Any = None, *, ax: Any = None) -> Any:
    """What each error that stands out adds to a gate's infidelity. An unresolved part shows its upper limit."""
    found = budget.error_budget(map_or_fit, target)
    if not isinstance(found, GateBudget):
        raise ValueError("map_or_fit must be a channel; got a Lindbladian. Print its error_budget instead.")
    ax = _axes(ax)
    infidelity, *lines = found.lines()

    colour = "C0"
    for place, line in enumerate(lines):
        is_total = line.term.field in _COLOURS_OF_TOTALS
        if is_total:  # its parts follow it, and keep its colour
            colour = _COLOURS_OF_TOTALS[line.term.field]
        share, error = line.share
        if line.is_resolved:
            ax.barh(place, share, xerr=error or None, color=colour, alpha=1 if is_total else 0.5, capsize=3)
        else:
            ax.errorbar(line.limit, place, xerr=line.limit / 2, xuplims=True, color=colour, marker="|")

    captions = [line.caption.strip().replace("h of ", "").replace("chance of", "error") for line in lines]
    ax.set_yticks(range(len(lines)), captions)
    for tick, line in zip(ax.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("bold" if line.term.field in _COLOURS_OF_TOTALS else "normal")
    ax.set(xlabel="share of the process infidelity", title=f"Infidelity {infidelity}", ylim=(len(lines) - 0.5, -0.5))
    ax.set_xlim(left=0)
    ax.locator_params(axis="x", nbins=5)
    return ax


def coefficients(fit: Fit, *, ax: Any = None) -> Any:
    """A Lindbladian's coefficients with their error bars. The terms of H and the rates each get a panel."""
    checks.instance("fit", fit, Fit)
    named = details_of(fit).named
    if named is None:
        raise ValueError(f"fit must be a Lindbladian with coefficients; got {fit!r}.")
    groups: dict[str, list[str]] = {}
    for term, _ in named.terms.each(named.blocks):
        groups.setdefault("rate" if term.is_jump else "coefficient in H", []).append(term.name)
    ax = _axes(ax)
    panels = [ax] if len(groups) == 1 else _panels(ax, 2, 2, 0.4, 1.0)
    for colour, (panel, (caption, names)) in enumerate(zip(panels, groups.items(), strict=True)):
        values = np.array([fit.coefficients[name] for name in names])
        errors = np.array([fit.standard_errors[name] for name in names])
        is_seen = ~np.isinf(errors)
        places = np.flatnonzero(is_seen)
        panel.errorbar(values[places], places, xerr=errors[places], fmt="o", ms=3, capsize=3, color=f"C{colour}")
        panel.axvline(0, color="0.6", linewidth=0.8)
        labels = [name if seen else f"{name} (unseen)" for name, seen in zip(names, is_seen, strict=True)]
        size = "small" if len(names) < 20 else "x-small"
        panel.set_yticks(range(len(names)), map(_literal, labels), fontsize=size, family="monospace")
        panel.set(xlabel=caption, ylim=(len(names) - 0.5, -0.5))
        panel.locator_params(axis="x", nbins=4)
        panel.grid(axis="y", color="0.92")
    ax.set_title("Coefficients, with one standard error")
    return ax


def jump(fit: Fit, index: int = 0, *, ax: Any = None) -> Any:
    """A jump that the fit found in its core, the strongest by default.

    On qubits it shows the largest products of 1, Z, and the lowering and raising operators. Otherwise it shows the size
    of each entry.
    """
    checks.instance("fit", fit, Fit)
    jumps = fit.core.to_lindblad()[1] if fit.kind == "lindbladian" else np.empty(0)
    if not len(jumps):
        raise ValueError(f"fit must be a Lindbladian with a jump in its core; got {fit!r}.")
    found = jumps[checks.integer("index", index, 0, len(jumps) - 1)]
    ax = _axes(ax)
    title = f"Jump {index}, with the root of its rate"
    if set(fit.core.dims or (0,)) == {2}:
        sizes = largest_products(found, _SHOWN_PRODUCTS)
        ax.barh(list(sizes), list(sizes.values()))
        ax.tick_params(axis="y", labelfontfamily="monospace")
        ax.set(xlabel="size of the coefficient", ylabel="- lowers a qubit, and + raises it", title=title)
        ax.invert_yaxis()
        return ax
    ax.figure.colorbar(ax.imshow(abs(found), cmap="Blues", vmin=0), ax=ax, label="size of the entry")
    ax.set(xlabel="from level", ylabel="to level", title=title)
    ax.locator_params(integer=True)
    return ax


def _scaled_residuals(fit: Fit, data: Dataset) -> tuple[Array, Array, str]:
    """Return in standard errors the flat residuals of the fitted values and of the outliers, and that unit's name."""
    design = fit.calibrated(data.design) if isinstance(data.design, CountsDesign) else data.design
    expected = predicted(fit.superoperator, design, data, details_of(fit).scan)
    if isinstance(data.design, CountsDesign):
        shots = filled_values(data).sum(axis=-1) if data.shots is None else data.shots
        probabilities = np.clip(expected, 0, 1)
        expected = shots[..., None] * probabilities
        errors = np.sqrt(expected * (1 - probabilities) + 0.25)
        unit = "shot noise"
    elif data.sigma is None:
        errors = np.asarray(fit.noise if fit.noise > 0 else 1.0)
        unit = "estimated noise"
    else:
        errors = np.asarray(data.sigma)
        unit = "stated noise"

    errors = np.broadcast_to(errors, expected.shape)
    usable = errors > 0
    seen = seen_mask(data)
    if seen is not None:
        usable = usable & seen
    is_outlier = np.zeros(expected.shape, bool)
    is_outlier[fit.outliers] = True
    scaled = (filled_values(data) - expected)[usable] / errors[usable]
    return scaled[~is_outlier[usable]], scaled[is_outlier[usable]], unit


def residuals(fit: Fit, data: Dataset, *, ax: Any = None) -> Any:
    """A histogram of the residuals in standard errors, against the normal curve that noise alone would give."""
    checks.instance("fit", fit, Fit)
    checks.instance("data", data, Dataset)
    scaled, of_outliers, unit = _scaled_residuals(fit, data)
    ax = _axes(ax)
    limit = max(4.0, float(abs(scaled).max()))
    bins = np.linspace(-limit, limit, 42)
    heights, _, _ = ax.hist(scaled, bins, density=True, log=True, alpha=0.6, label="residuals")
    grid = np.linspace(-min(limit, 8), min(limit, 8), 200)
    ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="C1", label="noise alone")
    if len(of_outliers):  # they lie far outside, so they are drawn at the edges
        label = f"{len(of_outliers)} outliers left out, up to {abs(of_outliers).max():.0f}"
        edges = np.clip(of_outliers, -limit, limit)
        ax.plot(edges, np.full(len(edges), heights[heights > 0].min()), "x", color="C3", label=label)
    ax.set(xlabel=f"residual / {unit}", ylabel="density", title="Residuals")
    ax.set_ylim(heights[heights > 0].min() / 2, 2 * max(heights.max(), 0.4))
    ax.legend(fontsize="small")
    return ax


def _against_repeats(fit: Fit, data: Dataset, design: CountsDesign, ax: Any) -> Any:
    """Draw the contrast against the number of repeats, and return the axes.

    The contrast is how much is left of the pattern that the nearest unitary would give, by least squares.
    """
    nearest = budget.error_budget(fit)
    assert isinstance(nearest, GateBudget)
    ideal = predicted(Superoperator([nearest.unitary]), design, data)
    fitted = predicted(fit.superoperator, design, data)
    fitted /= fitted.sum(axis=1, keepdims=True)
    counts = filled_values(data)
    shots = counts.sum(axis=1, keepdims=True)
    frequencies = counts / np.maximum(shots, 1)

    pattern = (ideal - ideal.mean(axis=1, keepdims=True)) * (shots > 0)
    lengths, length_of_row = np.unique(design.repeats, return_inverse=True)
    squared_norms = np.bincount(length_of_row, (pattern**2).sum(axis=1))
    squared_norms[squared_norms < 1e-2] = np.nan  # the settings of this length tell next to nothing

    def contrast(probabilities: Array) -> Array:
        return np.bincount(length_of_row, (pattern * probabilities).sum(axis=1)) / squared_norms

    variances_of_one_shot = (pattern**2 * fitted).sum(axis=1) - (pattern * fitted).sum(axis=1) ** 2
    variances = variances_of_one_shot / np.maximum(shots[:, 0], 1)
    errors = np.sqrt(np.bincount(length_of_row, variances)) / squared_norms

    ax.errorbar(lengths, contrast(frequencies), errors, fmt="o", markersize=4, label="data")
    ax.plot(lengths, contrast(fitted), "_-", linewidth=0.5, markersize=10, label="fit")
    ax.set(xlabel="repeats of the gate", ylabel="contrast that is left", title="Decay with the repeats")
    ax.legend(fontsize="small")
    return ax


def _time_grid(times: Array) -> tuple[Array, str]:
    """Return the times at which to draw a fitted curve, and the scale of their axis."""
    positive = np.unique(times[times > 0])
    if positive.max() > 100 * positive.min() and np.median(positive) < positive.max() / 5:
        return np.geomspace(positive.min(), positive.max(), 600), "log"
    return np.linspace(0, positive.max(), np.clip(4 * len(positive), 400, 4000)), "linear"


def _panels(ax: Any, count: int, columns: int, width: float = 0.46, fill: float = 0.78) -> list[Any]:
    """Return so many small axes, row by row, that take the place of `ax`."""
    rows = math.ceil(count / columns)
    height = 1 / rows
    width = 1 if columns == 1 else width
    panels = []
    for place in range(count):
        row, column = divmod(place, columns)
        panels.append(ax.inset_axes((column * (1 - width), 1 - (row + 1) * height, width, fill * height)))
    ax.set_axis_off()
    return panels


def curves(fit: Fit, data: Dataset, *, count: int = 4, ax: Any = None) -> Any:
    """The values of a time series that move most, with their fitted curves; or a repeated gate's decay.

    `count` is the number of curves, and for a fit with named terms that for each qubit.
    """
    checks.instance("fit", fit, Fit)
    checks.instance("data", data, Dataset)
    if isinstance(data.design, CountsDesign) and is_repeated(data.design):
        return _against_repeats(fit, data, fit.calibrated(data.design), _axes(ax))
    if data.times is None:
        raise ValueError(f"data must be a time series, or have repeats; got {data!r}.")
    design = fit.calibrated(data.design) if isinstance(data.design, CountsDesign) else data.design
    ax = _axes(ax)
    grid, scale = _time_grid(data.times)
    scan = details_of(fit).scan
    qubits = 1 if scan is None else paulis.qubit_count(design.dim) or 1
    traces = liveliest_traces(data, qubits * checks.integer("count", count, 1))

    columns = 2 if len(traces) > 3 else 1
    panels = [ax] * len(traces)
    if scan is not None and len(traces) > 1:  # the many points of a scan need a panel for each trace
        panels = _panels(ax, len(traces), columns)
    for place, (trace, panel) in enumerate(zip(traces, panels, strict=True)):
        label = _literal(renumbered(trace.label, qubit_numbers(data)))
        fitted = trace.predicted(fit.superoperator, scan, design, grid)
        # In a panel of its own, a thin dark curve lets the points be seen.
        colour = f"C{place}"
        panel.plot(grid, fitted, linewidth=0.7, label=label, color=colour if panel is ax else "0.25", zorder=1)
        size = 3.5 if len(trace.times) < 40 else 2
        panel.errorbar(trace.times, trace.values, trace.errors, fmt="o", ms=size, elinewidth=0.6, color=colour)
        if panel is not ax:
            is_at_bottom = place >= len(traces) - columns
            panel.set(xscale=scale, xlabel="time" if is_at_bottom else "")
            panel.set_title(label, fontsize="small", pad=2)
            panel.tick_params(labelsize="small", labelbottom=is_at_bottom)
    if ax.axison:
        ax.set(xlabel="time", ylabel="expectation value", title="Fitted curves", xscale=scale)
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _draw_infidelities(ax: Any, segments: list[Array], infidelities: list[float], width: float) -> None:
    """Draw each segment, (2, 2), in the colour of its infidelity, and add the colour bar."""
    values = [max(infidelity, 1e-6) for infidelity in infidelities]
    collections = require("matplotlib.collections")
    lines = collections.LineCollection(segments, array=values, cmap="plasma", norm="log", linewidths=width)
    ax.add_collection(lines)
    bar = ax.figure.colorbar(lines, ax=ax, label="process infidelity", shrink=0.8)
    bar.ax.yaxis.set_major_formatter("{x:.2g}")
    bar.ax.yaxis.set_minor_formatter("{x:.2g}" if max(values) < 10 * min(values) else "")


def survey(survey: Survey, *, ax: Any = None) -> Any:
    """The chip, with each gate coloured by its infidelity. One whose fit is not ok is dotted."""
    checks.instance("survey", survey, Survey)
    qubits, edges = np.unique(list(survey.fits), return_inverse=True)
    edges = edges.reshape(-1, 2)
    points = positions(edges, len(qubits))
    ax = _axes(ax)
    segments = dict(zip(survey.fits, points[edges], strict=True))
    size = float(np.clip(210 / np.ptp(points, axis=0).max(), 6, 22))  # of a qubit, in points

    trusted = [edge for edge in survey.budgets if survey.fits[edge].ok]
    if trusted:
        infidelities = [survey.budgets[edge].infidelity for edge in trusted]
        _draw_infidelities(ax, [segments[edge] for edge in trusted], infidelities, size / 2)
    doubtful = [segments[edge] for edge, fit in survey.fits.items() if not fit.ok]
    if doubtful:
        collections = require("matplotlib.collections")
        dotted = collections.LineCollection(doubtful, colors="0.4", linestyles=":", linewidths=size / 4, label="not ok")
        ax.add_collection(dotted)
        ax.legend(fontsize="small", loc="upper left", frameon=False)

    ax.scatter(*points.T, size**2, "white", edgecolors="0.3", linewidths=0.5, zorder=3)
    for qubit, point in zip(qubits, points, strict=True):
        ax.text(*point, str(qubit), ha="center", va="center_baseline", fontsize=size / 2)
    ax.set(title="Two-qubit gates", aspect="equal", adjustable="datalim")
    ax.margins(0.05)
    ax.set_axis_off()
    return ax


def summary(fit: Fit, data: Dataset, *, target: Any = None, figure: Any = None) -> Any:
    """Four plots on one figure, which is returned. Times or repeats show their curves in place of the PTM."""
    figure = require("matplotlib.pyplot").figure() if figure is None else figure
    figure.set_size_inches(11, 8)
    figure.set_layout_engine("constrained")
    (first, second), (third, fourth) = figure.subplots(2, 2)
    convergence(fit, ax=first)
    spectrum(fit, ax=second)
    residuals(fit, data, ax=third)
    if data.times is not None or (isinstance(data.design, CountsDesign) and is_repeated(data.design)):
        curves(fit, data, ax=fourth)
    elif 0 < (paulis.qubit_count(data.design.dim) or 0) <= _MAX_PTM_QUBITS:
        ptm(fit, target=target, ax=fourth)
    else:
        fourth.remove()
    codes = "".join(f", {warning.code}" for warning in fit.warnings)
    verdict = "ok" if fit.ok else "NOT OK"
    figure.suptitle(_literal(f"{fit.kind.capitalize()} of dimension {data.design.dim}: {verdict}{codes}"))
    return figure
