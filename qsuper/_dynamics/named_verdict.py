"""What the judge asks of a fit with named terms. Its verdict speaks of that model alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsuper._budget.map_covariance import MapCovariance
from qsuper._diagnostics import findings
from qsuper._diagnostics.coefficients import CoefficientSpread, rate_reach
from qsuper._diagnostics.covariance import Covariance
from qsuper._diagnostics.findings import Diagnostic
from qsuper._diagnostics.route_checks import Checks
from qsuper._dynamics.named import missing_term, unknown_readout
from qsuper._models.parameters import BENCH
from qsuper._noise.terms import HAMILTONIAN, JUMPS, NamedFit
from qsuper._selection.search import Fitted
from qsuper._selection.thresholds import ALLOWANCE
from qsuper._support.arrays import Array

_MISREADING = 0.03  # a usual chance


class NamedCovariance(Covariance):
    """That of a generator which has no core, so that its coefficients tell all."""

    @cached_property
    def of_rates(self) -> CoefficientSpread:
        """Misreading that was not kept may still hide in the terms, as it does in the detuning of a Rabi scan."""
        fit = self.fit
        readout = unknown_readout(fit.objective, fit.parameters)
        if readout is None:
            return self.spread_at(fit.iterate)
        name, block = readout
        width = _MISREADING / (math.sqrt(self.variance) or 1.0)
        return self.spread_at(fit.objective.at(fit.parameters.with_block(name, block._replace(width=width))))

    @cached_property
    def bars(self) -> Array:
        """The standard errors of the terms of H."""
        return self.of_rates.errors(HAMILTONIAN) if HAMILTONIAN in self.of_rates.changes else np.empty(0)

    @cached_property
    def error(self) -> float:
        return math.inf if np.isinf(self.bars).any() else self.of_rates.relative_error()

    def named_fit(self) -> NamedFit:
        rates = self.fit.parameters.rates
        return self.of_rates.named_fit({name: rates[name] for name in rates if name not in BENCH})

    def of_map(self, error: float) -> MapCovariance:
        dim = self.fit.objective.model.dim
        no_steps = np.empty((0, 1, dim, dim), complex)
        identity = np.eye(dim, dtype=complex)[None]
        return MapCovariance(identity, no_steps, self.of_rates.floor, reach=rate_reach(self.fit.iterate))


def _names(fit: Fitted, block: str, is_chosen: Array) -> list[str]:
    numbers = fit.parameters.blocks[block].terms[is_chosen]
    return [term.name for term in fit.objective.model.terms.listed(block, numbers)]


def _unseen_rates(fit: Fitted, spread: CoefficientSpread) -> list[str]:
    """Return the names of the jumps that the data do not tell. Those of qubits are given as T1 and T2."""
    model = fit.objective.model
    if JUMPS not in spread.changes:
        return []
    if model.terms.jumps is not None or not model.qubits:
        return _names(fit, JUMPS, np.isinf(spread.errors(JUMPS)))
    changes = model.terms.relaxation(fit.parameters.blocks[JUMPS].terms) @ spread.changes[JUMPS].T
    is_unseen = np.linalg.norm(changes, axis=2) > rate_reach(fit.iterate)
    return [f"T{1 + time} of qubit {qubit}" for time, qubit in np.argwhere(is_unseen)]


@dataclass(frozen=True)
class NamedChecks(Checks):
    images: Array | None = None
    """The coefficients of other H that fit as well, (count, terms)."""

    def covariance(self, fit: Fitted) -> Covariance:
        return NamedCovariance(fit)

    def known_cause(self, fit: Fitted) -> list[Diagnostic]:
        """No further operator can take up a residual above the noise, so any is fatal."""
        residual = fit.residual
        lacking = missing_term(fit)
        is_noise = residual.is_verified or residual.is_exact or (residual.stated is None and not residual.has_pattern)
        if lacking is None and is_noise:
            return []
        term = None if lacking is None else fit.objective.model.terms.term(lacking.block, lacking.number)
        return [findings.missing_terms(None if term is None else term.name)]

    def _differs(self, fit: Fitted, covariance: Covariance, measure: Callable[[Array], Array]) -> Array:
        """Return for each term of H whether this measure of it is clearly another in some image."""
        assert isinstance(covariance, NamedCovariance)
        values = fit.parameters.blocks[HAMILTONIAN].values
        images = values[None] if self.images is None else self.images
        return np.any(abs(measure(images) - measure(values)) > ALLOWANCE * covariance.bars, axis=0)

    def ambiguity(self, fit: Fitted, covariance: Covariance) -> list[Diagnostic]:
        assert isinstance(covariance, NamedCovariance)
        if np.isinf(covariance.bars).any():
            return [findings.blind_to(_names(fit, HAMILTONIAN, np.isinf(covariance.bars)))]
        resized = _names(fit, HAMILTONIAN, self._differs(fit, covariance, np.abs))
        return [findings.exchangeable(resized)] if resized else []

    def caveats(self, fit: Fitted, covariance: Covariance) -> list[Diagnostic]:
        assert isinstance(covariance, NamedCovariance)
        turned = _names(fit, HAMILTONIAN, self._differs(fit, covariance, np.asarray))
        unseen = _unseen_rates(fit, covariance.of_rates) + [f"the sign of {name}" for name in turned]
        return [findings.unseen(unseen)] if unseen else []
