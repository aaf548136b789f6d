"""Scans fix a few terms of H and no general Lindbladian. So they are fitted with named terms, or with the fewest."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np

from qsuper._budget.table import label_of
from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset
from qsuper._designs.design import Design, qubits_in
from qsuper._diagnostics import findings
from qsuper._diagnostics.scan import judge_scan
from qsuper._diagnostics.verdict import unexplained_share
from qsuper._fitting.mistakes import calibration_findings
from qsuper._fitting.outcome import Outcome
from qsuper._fitting.problem import set_up_scan
from qsuper._maps import paulis
from qsuper._maps.pauli_channel import local_terms
from qsuper._models.build import first_rows_of
from qsuper._models.parameters import BENCH, Parameters
from qsuper._optimise.constraints import CONSTRAINTS
from qsuper._optimise.optimiser import SETTLED
from qsuper._selection.chance import Extension
from qsuper._selection.mirrors import best_image, near_symmetries
from qsuper._selection.policy import Policy
from qsuper._selection.scan import first_guess, free, missing_term, with_extensions, with_readout
from qsuper._selection.search import Fitted, Search
from qsuper._selection.thresholds import GROSS
from qsuper._stages.blocks import Blocks
from qsuper._starts.scan import best_scan
from qsuper._support.arrays import Array

_FURTHER_TERMS = 3


def is_scan(data: Dataset) -> bool:
    """Whether a series follows fewer quantities than a general H and the qubits' decay have parameters."""
    design = data.design
    if data.times is None or not qubits_in(design):
        return False
    return _quantities(design) < design.dim**2 - 1 + 3 * (qubits_in(design) or 0)


def _quantities(design: Design) -> int:
    values_in_a_row = math.prod(design.shape[1:]) - isinstance(design, CountsDesign)
    return len(np.unique(first_rows_of(design))) * values_in_a_row


def term_numbers(labels: tuple[str, ...]) -> Array:
    return np.array([int(label.translate(str.maketrans(paulis.LETTERS, "0123")), 4) for label in labels], int)


def fit_scan(data: Dataset, labels: tuple[str, ...] | None, rng: np.random.Generator) -> Outcome:
    """Return the fit with the named terms; or with none named, the simplest that fits, which is never ok."""
    problem = set_up_scan(data)
    search = Search(problem.objective, rng, Policy(tolerance=5 * SETTLED))
    if labels is not None:
        fit, mirrors = named_scan(search, term_numbers(labels), problem.bench)
        verdict = judge_scan(fit, mirrors).after(calibration_findings(problem))
    else:
        fit = simplest_scan(search, problem.bench)
        found = [label_of(term, fit.objective.model.sites) for term in fit.parameters.blocks["hamiltonian"].terms]
        verdict = replace(judge_scan(fit, []), error=math.inf, findings=[findings.only_a_scan(found)])
    blocks = {name: block.rates for name, block in fit.parameters.blocks.items() if name not in BENCH}
    generator = Parameters(fit.objective.model.generator(fit.parameters).core, fit.parameters.blocks)
    problem = problem._replace(objective=replace(problem.objective, constraint=CONSTRAINTS["lindbladian"]))
    return Outcome(problem, generator, fit.losses, fit.stop, verdict, fit.noise, scan=blocks)


def _reweighted(fit: Fitted) -> Fitted:
    search = fit.search.reweighted(fit)
    return fit if search is None else search.descend(fit.parameters)


def _best_with_mirrors(search: Search, start: Parameters) -> tuple[Fitted, list[Array]]:
    fit = with_readout(_reweighted(best_scan(search, start)))
    mirrors = near_symmetries(fit)
    return best_image(fit, mirrors), mirrors


def named_scan(search: Search, terms: Array, bench: Blocks) -> tuple[Fitted, list[Array]]:
    """Return the fit, and the mirrors that come close. They are tried before heating, which makes a wrong image fit."""
    fit, mirrors = _best_with_mirrors(search, first_guess(search.objective, terms, bench))
    fit = _reweighted(with_extensions(fit))
    if fit.residual.is_noise or "origin" not in fit.parameters.blocks or unexplained_share(fit) < GROSS:
        return fit, mirrors
    again, its_mirrors = _best_with_mirrors(fit.search, fit.parameters)  # a shift misleads the starts
    return (again, its_mirrors) if again.loss < again.objective.at(fit.parameters).loss else (fit, mirrors)


def simplest_scan(search: Search, bench: Blocks) -> Fitted:
    """Return a fit by the usual families of terms in turn, and then single terms, while much is left to explain."""
    x, y, z = local_terms(search.objective.model.sites).reshape(-1, 3).T
    couplings = np.array([first + second for first, second in combinations(z, 2)], int)
    fit = best_scan(search, first_guess(search.objective, np.empty(0, int), bench))
    for terms in (np.r_[z, couplings], x, np.r_[x, y, z]):
        has_terms = len(fit.parameters.blocks["hamiltonian"].terms) > 0
        if fit.residual.is_verified or (has_terms and unexplained_share(fit) < GROSS):
            break
        other = best_scan(search, first_guess(search.objective, terms, bench), tries=3)
        if search.test(fit, other, Extension(len(terms))) > 1:
            fit = other
    fit = with_extensions(with_readout(fit))
    for _ in range(_FURTHER_TERMS):
        term = missing_term(fit)
        if term is None:
            break
        old = fit.parameters.blocks["hamiltonian"]
        wider = free(np.r_[old.terms, term], np.r_[old.values, 0])
        fit = search.descend(fit.parameters.with_block("hamiltonian", wider))
    return fit
