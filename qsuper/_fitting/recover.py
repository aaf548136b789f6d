"""From a dataset to a judged fit."""

import time
import warnings
from typing import Any, Literal

import numpy as np

from qsuper._fitting import findings
from qsuper._fitting.analysis import Analysis, Estimate, Request, convergence
from qsuper._fitting.blocks import analyse_blocks
from qsuper._fitting.counts import analyse_counts
from qsuper._fitting.fit import Fit, FitWarning
from qsuper._fitting.options import Options, checked_options, require_room, resolved_kind
from qsuper._fitting.pairs import analyse_pairs
from qsuper._fitting.paper_methods import solver_for, with_retries
from qsuper._fitting.rows import analyse_rows
from qsuper._fitting.time_series import analyse_series
from qsuper._sensing.blockwise import BlockwiseModel
from qsuper._sensing.counts import CountsModel
from qsuper._sensing.models import model_of
from qsuper._sensing.protocol import LinearModel
from qsuper._solvers.forms import FORMS
from qsuper._solvers.gauss_newton import LeastSquares
from qsuper._solvers.nesterov import Controls
from qsuper._solvers.noise import Noise
from qsuper._support import checks
from qsuper._support.arrays import Seed
from qsuper._support.descent import StopReason
from qsuper._support.memory import keep_workspaces
from qsuper._support.progress import showing_steps
from qsuper._support.threads import using_threads
from qsuper._values.dataset import Dataset
from qsuper._values.factors import Factors, canonical, zero_map
from qsuper._values.superoperator import Superoperator


def recover(
    data: Dataset,
    *,
    rank: int | Literal["auto"] = "auto",
    kind: str = "auto",
    method: str = "auto",
    refine: bool | None = None,
    subset: float | None = None,
    seed: Seed = 0,
    threads: int | None = None,
    progress: bool | None = None,
    **controls: Any,
) -> Fit:
    """Find the map of low rank behind a dataset. A fit that is not ok also raises a FitWarning.

    Args:
        rank: The most operators to use, or "auto". A Lindbladian's rank is its number of jumps plus 2.
        kind: "channel" (completely positive and trace preserving), "lindbladian" or "general".
            "auto" means channel for counts, Lindbladian for a time series, and otherwise general.
        method: "auto", or the paper's "als-n2", "als-p", "als-n" or "als-i".
        refine: Whether to finish on all the raw values. By default yes for "auto", and no for the paper's methods.
        subset: For "als-i", the share of the row's blocks that finds U. By default about seven blocks.
        seed: The same seed, data and version give the same fit, up to rounding.
        threads: How many cores to use; by default all.
        progress: Whether to show a bar; by default, for a long fit on a terminal or in a notebook.
        **controls: For the paper's methods: momentum=True, beta=1, eta=1.2, max_iterations=500, retries=5,
            start="spectral" or the paper's "random", and tolerance=1e-4 on the relative change of the loss
            (1e-2 for "als-i"; a retry uses at most 1e-4).

    >>> import qsuper as qs
    >>> truth, design = qs.random_channel(8, rank=2, seed=0), qs.BlockwiseDesign.random(8, rank=2, seed=1)
    >>> fit = qs.recover(qs.simulate(truth, design, noise=1e-4, seed=2))
    >>> fit.ok, fit.rank, qs.frobenius_error(fit.superoperator, truth) < 1e-3
    (True, 2, True)
    """
    options = checked_options(
        rank=rank,
        kind=kind,
        method=method,
        refine=refine,
        subset=subset,
        seed=seed,
        threads=threads,
        progress=progress,
        **controls,
    )
    fit = fit_quietly(data, options)
    warn_unless_ok(fit, "The fit")
    return fit


def warn_unless_ok(fit: Fit, name: str) -> None:
    if not fit.ok:
        reasons = " ".join(str(warning) for warning in fit.warnings if warning.fatal)
        warnings.warn(f"{name} is not ok. {reasons}", FitWarning, stacklevel=3)


def fit_quietly(data: Dataset, options: Options) -> Fit:
    began = time.perf_counter()
    checks.instance("data", data, Dataset, "Wrap the values as Dataset(design, values).")
    kind = resolved_kind(data, options)
    require_room(data, options)
    keep_workspaces()
    request = Request(options.rank, kind, options.refine, checks.generator(options.seed))
    with using_threads(options.threads), showing_steps(options.progress):
        analysis = _analyse(data, request)
        if options.method == "auto" or analysis.best.point.size == 0:
            estimate = analysis.best if options.refine else analysis.start
        else:
            estimate = _paper_estimate(data, options, request, analysis)
        found = list(analysis.findings)
        if estimate is not analysis.best:
            found += convergence(estimate.stop) or (analysis.disagreement(estimate.point) if analysis.ok else [])
        operators, weights = canonical(estimate.point) if kind == "lindbladian" else estimate.point
    dim = data.design.dim
    return Fit(
        Superoperator._from_factors(Factors(operators * dim**0.5, weights / dim), data.design.dims),
        tuple({finding.code: finding for finding in reversed(found)}.values())[::-1],
        kind,
        options.method,
        estimate.stop,
        np.array(estimate.losses),
        analysis.noise,
        analysis.evidence,
        time.perf_counter() - began,
    )


def _analyse(data: Dataset, request: Request) -> Analysis:
    model = model_of(data.design)
    if not data.values.any():
        empty = Estimate(FORMS[request.kind].project(zero_map(model.dim), 1), [], StopReason.CONVERGED)
        return Analysis(empty, empty, 0.0, 0.0, (), [findings.no_signal()])
    if isinstance(model, CountsModel):
        return analyse_counts(model, data.values, request)
    if not isinstance(model, BlockwiseModel):
        assert isinstance(model, LinearModel)
        return analyse_pairs(model, data.values, Noise(data.sigma), request)
    if data.times is not None:
        return analyse_series(model, data, request)
    return (analyse_rows if len(model.anchors) else analyse_blocks)(model, data.values, Noise(data.sigma), request)


def _paper_estimate(data: Dataset, options: Options, request: Request, reference: Analysis) -> Estimate:
    """The default method's analysis supplies the rank and the diagnostics that the paper lacks."""
    model, form = model_of(data.design), FORMS[request.kind]
    assert isinstance(model, LinearModel)
    found = reference.general_rank or reference.best.point.size
    rank = found if reference.ok or options.rank is None else options.rank
    solve = solver_for(options.method, model, data.values, rank, options.subset, request.rng)

    def run(controls: Controls) -> Estimate:
        point, losses, stop = solve(controls)
        return Estimate(form.adopt(point), losses, stop)

    estimate = with_retries(run, options.controls, reference)
    if not options.refine:
        return estimate
    fit = LeastSquares(model, data.values, Noise(data.sigma), form, request.rng).descend(estimate.point)
    return Estimate(fit.point, estimate.losses + fit.losses, fit.stop)
