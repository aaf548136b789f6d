"""The route for a generator whose terms are all named, from derivatives or over time.

A scan that fixes no general Lindbladian takes it too, with the fewest terms that fit.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset
from qsuper._designs.design import Design, qubits_in
from qsuper._diagnostics import findings
from qsuper._diagnostics.verdict import Verdict, judge, unexplained_share
from qsuper._dynamics.comb import scanned
from qsuper._dynamics.mirrors import Images, best_image, near_symmetries
from qsuper._dynamics.named import first_guess, hamiltonian_of, missing_term, with_extensions, with_readout
from qsuper._dynamics.named_verdict import NamedChecks
from qsuper._dynamics.scan_start import best_scan, is_alias, is_gross, starts_on_kets
from qsuper._fitting.mistakes import calibration_findings
from qsuper._fitting.outcome import Outcome, without_signal
from qsuper._fitting.problem import Problem, set_up_named
from qsuper._fitting.user_model import UserModel
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._maps.bits import excited
from qsuper._maps.pauli_channel import local_terms
from qsuper._measurement.operators import operator_of
from qsuper._models.build import first_rows_of
from qsuper._models.experiments import PLAIN_UP_TO
from qsuper._models.parameters import Parameters
from qsuper._noise.terms import HAMILTONIAN, JUMPS, Terms
from qsuper._optimise.constraints import CONSTRAINTS
from qsuper._optimise.optimiser import SETTLED
from qsuper._selection.chance import Extension
from qsuper._selection.outliers import screened
from qsuper._selection.policy import Policy, Wanted
from qsuper._selection.rank_path import RankPath
from qsuper._selection.search import Fitted, Search
from qsuper._selection.thresholds import CLEARLY, GROSS
from qsuper._stages.blocks import Blocks
from qsuper._support.arrays import Array

_FURTHER_TERMS = 3


def has_few_settings(data: Dataset) -> bool:
    """Whether a series follows fewer quantities than a general H and the qubits' decay have parameters."""
    design = data.design
    if data.times is None or not qubits_in(design):
        return False
    return _quantities(design) < design.dim**2 - 1 + 3 * (qubits_in(design) or 0)


def _quantities(design: Design) -> int:
    values_in_a_row = math.prod(design.shape[1:]) - isinstance(design, CountsDesign)
    return len(np.unique(first_rows_of(design))) * values_in_a_row


def generator_of_terms(data: Dataset, model: UserModel, wanted: Wanted, rng: np.random.Generator) -> Outcome:
    """Return the coefficients of the named terms; or with none named, the simplest that fit, which is never ok."""
    terms = model.terms_for(data.design)
    terms = replace(terms, is_inverted=data.times is not None and _rests_in_one(data.design, terms))
    problem = set_up_named(data, terms)
    if not problem.objective.signal:
        return without_signal(_as_generator(problem))
    search = Search(problem.objective, rng, Policy(Wanted(drops_outliers=wanted.drops_outliers), tolerance=5 * SETTLED))
    if model.hamiltonian is None:
        fit = simplest_scan(search, problem.bench)
        return _outcome(problem, fit, _only_a_scan(fit))

    numbers = model.numbers(terms)
    start = first_guess(search.objective, numbers[HAMILTONIAN], problem.bench, numbers[JUMPS])
    if not start.terms:
        raise ValueError("terms and jumps are both empty, so there is nothing to fit. Name a term or a jump.")
    if data.times is None:  # the values are linear in the coefficients, so there is one optimum
        fit = _with_all_values(_reweighted(with_extensions(_reweighted(search.descend(start)))), search)
        return _outcome(problem, fit, _verdict(fit))
    fit, images = _fit_over_time(search, start, model.guess | model.fixed)
    fit = _with_all_values(fit, search)
    return _outcome(problem, fit, _verdict(fit, images, model.guess).after(calibration_findings(problem)))


def _rests_in_one(design: Design, terms: Terms) -> bool:
    """Return whether a long chain is prepared with few qubits in |0>. Decay would take it through all its levels."""
    if terms.jumps is not None or set(terms.dims) != {2} or terms.dim <= PLAIN_UP_TO:
        return False
    states = operator_of(design).inputs.states
    populations = abs(states) ** 2 if states.ndim == 2 else np.einsum("sii->si", states).real
    return bool((populations @ excited(terms.dim).mean(axis=0)).mean() > 2 / 3)


def _with_all_values(fit: Fitted, search: Search) -> Fitted:
    """Return the fit to all values if it fails even without its outliers, which then only show what the model lacks."""
    likelihood = fit.objective.likelihood
    if fit.residual.is_noise or not isinstance(likelihood, Gaussian) or likelihood.outliers is None:
        return fit
    return fit.continued(fit.search.on(likelihood=search.objective.likelihood))


def _as_generator(problem: Problem) -> Problem:
    return problem._replace(objective=replace(problem.objective, constraint=CONSTRAINTS["lindbladian"]))


def _verdict(fit: Fitted, images: Sequence[Array] = (), guess: Mapping[str, float] | None = None) -> Verdict:
    return judge(RankPath(fit, fit), NamedChecks(images=images, guess=guess or {}))


def _outcome(problem: Problem, fit: Fitted, verdict: Verdict) -> Outcome:
    """Return the outcome whose core is H."""
    terms = fit.objective.model.terms
    core = terms.generator({HAMILTONIAN: fit.parameters.blocks[HAMILTONIAN].rates})
    return Outcome(
        _as_generator(problem), fit.parameters.with_core(core), fit.losses, fit.stop, verdict, fit.noise, fit=fit
    )


def _only_a_scan(fit: Fitted) -> Verdict:
    found = fit.objective.model.terms.listed(HAMILTONIAN, fit.parameters.blocks[HAMILTONIAN].terms)
    return replace(_verdict(fit), error=math.inf, findings=[findings.only_a_scan([term.name for term in found])])


def _reweighted(fit: Fitted) -> Fitted:
    """Return the optimum without outliers, and with standard errors taken at the fitted values."""
    fit = screened(fit)
    search = fit.search.reweighted(fit)
    return fit if search is None else search.descend(fit.parameters)


def with_guess(start: Parameters, terms: Terms, guess: dict[str, float]) -> Parameters:
    """Return the start with the coefficients that the user has guessed."""
    for name, block in start.terms.items():
        listed = zip(terms.listed(name, block.terms), block.values, strict=True)
        values = [guess[term.name] / term.unit if term.name in guess else value for term, value in listed]
        start = start.with_block(name, block._replace(values=np.array(values)))
    return start


def _optimum(first: Fitted, rivals: list[Array], guess: Array) -> Images:
    """Return the fit and what ties with it. Others are tried after the bench is known, and before heating is.

    Misreading can favour a wrong optimum, and heating makes a wrong image fit.
    """
    first = with_readout(_reweighted(first))
    unbounded = replace(first, search=first.search.on(model=first.objective.model.with_aliases()))
    comb = scanned(unbounded, guess)
    fit, tied = best_image(unbounded, [], rivals + comb.teeth, first.slack)
    if fit is unbounded:
        fit = first
    else:  # it has close teeth of its own
        fit = with_readout(fit)
        comb = scanned(fit, hamiltonian_of(fit))
        fit, tied = best_image(fit, [], tied + comb.teeth, fit.slack)
    tied = [rival for rival in tied if not is_alias(rival, fit)]
    plateau = [point for point in comb.plateau if not is_alias(point, fit)]

    mirrors = near_symmetries(fit)
    plain = best_image(fit, mirrors, tied, fit.residual.variance)
    fit = _reweighted(with_extensions(plain.fit))
    if fit.parameters.value_count > plain.fit.parameters.value_count:
        fit, tied = best_image(fit, mirrors, tied, fit.slack)
    else:
        tied = plain.tied
    return Images(fit, tied + [np.copysign(point, hamiltonian_of(fit)) for point in plateau])


def _fit_over_time(search: Search, start: Parameters, guess: dict[str, float]) -> Images:
    """Return the fit and what ties with it. `guess` also holds the values that are fixed."""
    model = search.objective.model
    listed = model.terms.listed(HAMILTONIAN, start.blocks[HAMILTONIAN].terms)
    guessed = np.array([guess.get(term.name, np.nan) / term.unit for term in listed])
    start = with_guess(start, model.terms, guess)
    if any(term.name in guess.keys() - model.terms.fixed for term in listed):
        search = search.on(model=model.with_aliases())
    if guess:
        search.objective.model.require_possible(start)

    found = _optimum(*best_scan(search, start, guessed), guessed)
    fit = found.fit
    used_kets = starts_on_kets(search.objective, start)
    is_misled = "origin" in fit.parameters.blocks and is_gross(fit)
    if fit.residual.is_noise or not (used_kets or is_misled):
        return found
    # Decay may have misled the starts on kets, and a shifted origin any start. A small misfit is worth one more try.
    if is_misled:
        start = start.with_block("origin", fit.parameters.blocks["origin"]) if used_kets else fit.parameters
    first, rivals = best_scan(search, start, guessed, 10 if is_gross(fit) else 1, may_use_kets=False)
    if first.loss > CLEARLY * search.objective.at(fit.parameters).loss and not is_gross(fit):
        return found
    again = _optimum(first, rivals, guessed)
    return again if again.fit.loss < again.fit.objective.at(fit.parameters).loss else found


def simplest_scan(search: Search, bench: Blocks) -> Fitted:
    """Return a fit by the usual families of terms in turn, and then single terms, while much is left to explain."""
    x, y, z = local_terms(search.objective.model.dim.bit_length() - 1).reshape(-1, 3).T
    couplings = np.array([first + second for first, second in combinations(z, 2)], int)
    fit, _ = best_scan(search, first_guess(search.objective, np.empty(0, int), bench))
    for terms in (np.r_[z, couplings], x, np.r_[x, y, z]):
        has_terms = len(fit.parameters.blocks[HAMILTONIAN].terms) > 0
        if fit.residual.is_verified or (has_terms and unexplained_share(fit) < GROSS):
            break
        other, _ = best_scan(search, first_guess(search.objective, terms, bench), tries=3)
        if search.test(fit, other, Extension(len(terms))) > 1:
            fit = other
    fit = with_extensions(with_readout(fit))
    for _ in range(_FURTHER_TERMS):
        term = missing_term(fit)
        if term is None:
            break
        fit = search.descend(fit.parameters.with_terms(term.terms))
    return fit
