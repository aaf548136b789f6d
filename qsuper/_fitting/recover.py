"""From a dataset to a judged fit."""

import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset, qubit_numbers
from qsuper._diagnostics.findings import Diagnostic
from qsuper._fitting.fit import Details, Fit, FitWarning, numbered
from qsuper._fitting.from_counts import gate_from_counts
from qsuper._fitting.from_values import map_from_values
from qsuper._fitting.named import generator_of_terms, has_few_settings
from qsuper._fitting.options import Options, checked_options, require_room, resolved_kind
from qsuper._fitting.outcome import Outcome, outliers_of, resumed, without_signal
from qsuper._fitting.over_time import generator_over_time
from qsuper._fitting.problem import set_up
from qsuper._support import checks
from qsuper._support.arrays import Seed
from qsuper._support.memory import keep_workspaces
from qsuper._support.progress import showing_steps
from qsuper._support.threads import using_threads


def recover(
    data: Dataset,
    *,
    rank: int | Literal["auto"] = "auto",
    kind: Literal["auto", "general", "channel", "lindbladian"] = "auto",
    method: Literal["auto", "als-n2", "als-p", "als-n", "als-i"] = "auto",
    refine: bool | None = None,
    subset: float | None = None,
    seed: Seed = 0,
    threads: int | None = None,
    progress: bool | None = None,
    floor: bool | Literal["auto"] = "auto",
    terms: Sequence[str] | Mapping[str, Any] | None = None,
    jumps: Mapping[str, Any] | None = None,
    guess: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    drop_outliers: bool = True,
    **controls: Any,
) -> Fit:
    """Find the map of low rank behind a dataset. A fit that is not ok also raises a FitWarning.

    Args:
        rank: The most operators in the core, or "auto". A Lindbladian's rank is its number of jumps plus 2. `fit.rank`
            also counts those of a floor.
        kind: "channel" (completely positive and trace preserving), "lindbladian" or "general".
            "auto" means channel for counts, Lindbladian for a time series, and otherwise general.
        method: "auto", or the paper's "als-n2", "als-p", "als-n" or "als-i".
        refine: Whether to finish on all the raw values. By default yes for "auto", and no for the paper's methods.
        subset: For "als-i", the share of the row's blocks that finds U. By default about seven blocks.
        seed: The same seed, data and version give the same fit, up to rounding.
        threads: How many processor cores to use; by default all.
        progress: Whether to show a bar; by default, for a long fit on a terminal or in a notebook.
        floor: Whether to fit weak noise on every qubit beside the part of low rank, which is called the core.
            `rank` then limits only that. "auto" does so if the rank is "auto" too and the floor beats chance.
        terms: What a Lindbladian's H is a sum of: Pauli labels, or Hermitian operators by name. An operator is a Pauli
            label, an array, a sparse matrix, a Qobj, or Qiskit's SparsePauliOp or Operator. `ok` and `error` speak of
            these terms and the jumps. Readout errors, a contrast and an offset, and a shifted time origin join a series
            if they beat chance. A series that has too few settings for a general H needs terms, or it is not ok.
        jumps: Operators J by name, each of which adds rate * D[J]. A list of them shares one rate. By default each
            subsystem decays and dephases, and heats if that beats chance. Without `terms`, H and any further jumps are
            found, and are in `fit.core`.
        guess: For a series with `terms`, starting values by name, which choose among aliases and signs.
        fixed: Known values of terms and jumps, by name. They stay in `coefficients`, with an error of zero.
        drop_outliers: Whether a refined fit leaves out expectation values that are gross, rare and scattered. They are
            named in `fit.outliers` and in a warning.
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
        floor=floor,
        terms=terms,
        jumps=jumps,
        guess=guess,
        fixed=fixed,
        drop_outliers=drop_outliers,
        **controls,
    )
    fit = numbered(fit_quietly(data, options), qubit_numbers(data))
    warn_unless_ok(fit, "The fit")
    return fit


def warn_unless_ok(fit: Fit, name: str) -> None:
    if not fit.ok:
        reasons = " ".join(str(warning) for warning in fit.warnings if warning.fatal)
        warnings.warn(f"{name} is not ok. {reasons}", FitWarning, stacklevel=3)


def fit_quietly(data: Dataset, options: Options) -> Fit:
    """Return what `recover` does, without its warning."""
    began = time.perf_counter()
    checks.instance("data", data, Dataset, "Wrap the values as Dataset(design, values).")
    kind = resolved_kind(data, options)
    require_room(data, options)
    keep_workspaces()
    with using_threads(options.threads), showing_steps(options.progress):
        outcome = _follow_route(data, kind, options, checks.generator(options.seed))
        superoperator = outcome.superoperator
    outliers = outliers_of(outcome, data)
    return Fit(
        superoperator=superoperator,
        warnings=_first_of_each_code(outcome.verdict.findings + outliers.findings),
        kind=kind,
        method=options.method,
        stop_reason=outcome.stop,
        loss_history=np.array(outcome.losses),
        noise=outcome.noise,
        rank_evidence=outcome.evidence,
        seconds=time.perf_counter() - began,
        error=outcome.verdict.error,
        _details=Details(
            apparatus=outcome.problem.calibrated(outcome.parameters),
            covariance=outcome.verdict.covariance,
            named=outcome.verdict.named,
            source=_source(data),
            outliers=outliers.indices,
        ),
    )


def _follow_route(data: Dataset, kind: str, options: Options, rng: np.random.Generator) -> Outcome:
    """Return the outcome of the route that suits the data: named terms, over time, from counts or from values."""
    terms = options.model.terms_for(data.design)
    if options.resume is not None:
        return resumed(set_up(data, kind, options.resume.parameters.bench, terms), options.resume)
    needs_terms = options.rank is None and options.floor is not False and has_few_settings(data)
    if options.model.hamiltonian is not None or needs_terms:
        return generator_of_terms(data, options.model, options.wanted, rng)
    problem = set_up(data, kind, terms=terms)
    if not problem.objective.signal:
        return without_signal(problem)
    if data.times is not None:
        return generator_over_time(problem, options, rng)
    if isinstance(data.design, CountsDesign):
        return gate_from_counts(problem, options, rng)
    return map_from_values(problem, options, rng)


def _source(data: Dataset) -> str:
    if not isinstance(data.design, CountsDesign):
        return "values"
    return "repeats" if data.design.repeats.max() > 1 else "counts"


def _first_of_each_code(found: list[Diagnostic]) -> tuple[Diagnostic, ...]:
    by_code: dict[str, Diagnostic] = {}
    for finding in found:
        by_code.setdefault(finding.code, finding)
    return tuple(by_code.values())
