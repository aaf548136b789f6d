"""exp(t L) of a sparse generator, with its derivatives, by Chebyshev series on the kernel."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qsuper._dynamics.chebyshev import TERMS_IN_A_RADIAN, Spectrum
from qsuper._ext import propagation
from qsuper._support.arrays import Array, aligned_empty, energy
from qsuper._support.linalg import SparseRows
from qsuper._support.memory import ENTRIES_IN_A_BATCH, require_memory
from qsuper._support.progress import tick
from qsuper._support.threads import threads_for

_MOST_RADIANS = 60.0  # in a step
_FLOPS_IN_A_CALL = 4e9  # about a tenth of a second, after which Ctrl-C is heard
MOST_FLOPS = 2e13
"""Of one propagation. It takes some minutes, so a fit of many would take hours."""


def require_affordable(flops: float, radians: float, last: float) -> None:
    """Refuse a propagation that would take far too long."""
    if flops > MOST_FLOPS:
        raise ValueError(
            f"Up to the time {last:.3g} the generator turns or decays by about {radians:.1g} radians, which would take "
            "hours to follow. Check that the times, and the rates or their guesses, are in the same units. If they "
            "are, move to a frame that rotates with the fastest terms."
        )


class Sources(NamedTuple):
    """The entries of the matrices M_k whose coefficients get a derivative: each one's k, row, column and value."""

    term_count: int
    terms: Array
    rows: Array
    columns: Array
    entries: Array


NO_SOURCES = Sources(0, np.empty(0, int), np.empty(0, int), np.empty(0, int), np.empty(0))


def matrix_norm(matrix: SparseRows) -> float:
    """Return a bound on the size of the eigenvalues of a sparse matrix."""
    running_sums = np.append(0, np.cumsum(abs(matrix.entries)))
    return float(np.diff(running_sums[matrix.starts]).max())


def sparse_flops(entries: int, size: int, lanes: int, radians: float) -> float:
    """Return roughly the work of turning so many states and derivatives, by a matrix with so many entries."""
    return 2.0 * (entries + 2 * size) * max(lanes, 8) * TERMS_IN_A_RADIAN * radians


def fill_vectors(states: int) -> bool:
    """Return whether so many states give each derivative whole vectors, which makes its sources cheap."""
    return states >= 16


def _in_panels(states: Array, group: int, width: int, dtype: type) -> Array:
    """Return states, (S, D), in the first lanes of panels, (panels, D, width), whose other lanes are zero."""
    count, size = states.shape
    panels = aligned_empty((math.ceil(count / group), size, width), dtype)
    panels[:] = 0
    panel_of, lane_of = np.divmod(np.arange(count), group)
    panels[panel_of, :, lane_of] = states
    return panels


def _calls(moments: Array, most_radians: float, most_times: int) -> Iterator[tuple[Array, bool]]:
    """Yield the gaps of each call of the kernel, and whether they end at times that were asked for."""
    now = 0.0
    first = 0
    while first < len(moments):
        ends = moments[first : first + most_times]
        ends = ends[ends <= now + most_radians]
        if len(ends):
            yield np.diff(ends, prepend=now), True
            now = ends[-1]
            first += len(ends)
        else:
            yield np.array([most_radians]), False
            now += most_radians


def propagated(
    matrix: SparseRows,
    states: Array,
    moments: Array,
    tolerance: float,
    sources: Sources = NO_SOURCES,
    damping: float = math.inf,
) -> Iterator[Array]:
    """Yield the states, (S, D), and their derivatives at the rising times, a few times at once: (times, S, D, 1 + K).

    `damping` bounds the symmetric part of the matrix, which allows longer steps. A coarse tolerance is met in single
    precision. The sources should be scaled to give derivatives of about 1.
    """
    count, size = states.shape
    kinds = 1 + sources.term_count
    dtype, lanes = (np.float32, 8) if tolerance > 1e-7 else (np.float64, 4)
    group = min(max(lanes * (1 if sources.term_count else 4) // kinds, 1), lanes * math.ceil(count / 2 / lanes), count)
    if sources.term_count and fill_vectors(count):
        group = lanes
    width = lanes * math.ceil(group * kinds / lanes)
    last = moments[-1] or 1.0
    norm = max(matrix_norm(matrix), 1 / last)  # the sources act even where the generator is zero
    radians = norm * moments[-1]
    longest = min(_MOST_RADIANS, Spectrum(0.0, min(damping, norm), norm).stable_radians)
    require_affordable(sparse_flops(len(matrix.entries), size, count * kinds, radians), radians, moments[-1])
    require_memory(32 * (count + 2 * group) * size * kinds, f"Propagating {count} states", "Use fewer states or terms.")

    panels = _in_panels(states, group, width, dtype)
    step_flops = 2 * (len(matrix.entries) + 2 * size) * panels.shape[0] * width * TERMS_IN_A_RADIAN * longest
    arguments = (
        matrix.starts.astype(np.intc),
        matrix.columns.astype(np.intc),
        (matrix.entries * (2 / norm)).astype(dtype),
        (sources.rows * width + (1 + sources.terms) * group).astype(np.intc),
        (sources.columns * width).astype(np.intc),
        (sources.entries * (2 / norm)).astype(dtype),
        group,
    )
    negligible = tolerance**2 * energy(states) / count
    most_radians = max(_FLOPS_IN_A_CALL // step_flops, 1) * longest
    for gaps, is_wanted in _calls(moments * norm, most_radians, max(3 * ENTRIES_IN_A_BATCH // panels.size, 1)):
        tick()
        out = np.empty((len(gaps), *panels.shape), dtype)
        threads = threads_for(step_flops * (gaps.sum() + 4) / longest)
        propagation.advance(*arguments, gaps, longest, negligible, panels, out, threads)
        if is_wanted:
            by_kind = out[..., : group * kinds].reshape(len(gaps), -1, size, kinds, group)
            yield np.moveaxis(by_kind, 4, 2).reshape(len(gaps), -1, size, kinds)[:, :count]
