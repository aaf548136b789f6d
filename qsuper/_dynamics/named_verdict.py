"""What the judge asks of a fit with named terms. Its verdict speaks of that model alone."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from qsuper._budget.map_covariance import MapCovariance
from qsuper._diagnostics import findings
from qsuper._diagnostics.coefficients import CoefficientSpread, rate_reach
from qsuper._diagnostics.covariance import Covariance
from qsuper._diagnostics.findings import Diagnostic
from qsuper._diagnostics.route_checks import Checks
from qsuper._dynamics.named import hamiltonian_of, missing_term, unknown_readout
from qsuper._dynamics.response import possible_responses
from qsuper._dynamics.scan_start import speeds_of
from qsuper._maps.pauli_channel import Rates
from qsuper._models.parameters import BENCH
from qsuper._noise.terms import HAMILTONIAN, JUMPS, NamedFit, Term
from qsuper._selection.search import Fitted
from qsuper._selection.thresholds import ALLOWANCE
from qsuper._support.arrays import Array
from qsuper._support.cached import cached_property

_MOST_HEATING = 0.1  # of the decay; a raw signal says nothing of it, and few devices are warmer
_MISREADING = 0.03  # a usual chance


def _hidden_heating(fit: Fitted, unit: float) -> tuple[dict[str, Array], float]:
    """Return the heating that a learnt detector may stand in for, and the width of its prior in this unit.

    Where only decay is seen, heating at a share s of the rate looks like a contrast of 1 - s.
    """
    blocks = fit.parameters.blocks
    model = fit.objective.model
    shares = [blocks[name].values.sum() / model.qubits for name in ("contrast", "bench") if name in blocks]
    if "response" in blocks:
        shares.append(abs(1 - blocks["response"].values[::2]).mean())
    rate = blocks[JUMPS].values.max(initial=0)
    if not (shares and rate and np.sum(shares) > 0) or fit.objective.calibration is not None:
        return {}, math.inf
    return {JUMPS: model.terms.heating}, rate * min(np.sum(shares) / 2, _MOST_HEATING) / unit


class NamedCovariance(Covariance):
    """That of a generator which has no core, so that its coefficients tell all."""

    @cached_property
    def of_rates(self) -> CoefficientSpread:
        """Misreading that was not kept may still hide in the terms, as it does in the detuning of a Rabi scan."""
        fit = self.fit
        wider = fit.parameters.with_terms({JUMPS: fit.objective.model.terms.usual_jumps})
        unit = math.sqrt(self.variance) or 1.0
        wider = wider.with_terms(*_hidden_heating(fit, unit))
        width = _MISREADING / unit
        readout = unknown_readout(fit.objective, fit.parameters)
        responses = possible_responses(fit.objective)
        if readout is not None:
            wider = wider.with_block(readout[0], readout[1]._replace(width=width))
        elif responses and fit.parameters.blocks.keys().isdisjoint(("contrast", "response")):
            size = float(np.sqrt(np.mean(fit.values**2))) or 1.0
            wider = wider.with_block("response", responses[0]._replace(width=width * np.array([1, size])))
        return self.spread_at(
            fit.objective.at(wider) if wider.value_count > fit.parameters.value_count else fit.iterate
        )

    @cached_property
    def bars(self) -> Array:
        """The standard errors of the terms of H."""
        return self.of_rates.errors(HAMILTONIAN) if HAMILTONIAN in self.of_rates.changes else np.empty(0)

    @cached_property
    def error(self) -> float:
        return math.inf if np.isinf(self.bars).any() else self.of_rates.relative_error()

    def named_fit(self) -> NamedFit:
        """Heating that only widens the bars is not listed."""
        fit = self.fit
        terms = fit.objective.model.terms
        named = self.of_rates.named_fit(
            {name: rates for name, rates in fit.parameters.rates.items() if name not in BENCH}
        )
        numbers, values = named.blocks[JUMPS]
        count = len(np.union1d(fit.parameters.blocks[JUMPS].terms, terms.usual_jumps))
        size = len(named.covariance) - len(numbers) + count
        blocks = named.blocks | {JUMPS: Rates(numbers[:count], values[:count])}
        return NamedFit(terms, blocks, named.covariance[:size, :size])

    def of_map(self, error: float) -> MapCovariance:
        dim = self.fit.objective.model.dim
        no_steps = np.empty((0, 1, dim, dim), complex)
        identity = np.eye(dim, dtype=complex)[None]
        return MapCovariance(identity, no_steps, self.of_rates.floor, reach=rate_reach(self.fit.iterate))


def _names(fit: Fitted, block: str, is_chosen: Array) -> list[str]:
    numbers = fit.parameters.blocks[block].terms[is_chosen]
    return [term.name for term in fit.objective.model.terms.listed(block, numbers)]


def _quoted(names: list[str]) -> list[str]:
    """Return the names as a sentence may hold them. One that speaks of a qubit must not pass for a part of it."""
    return [repr(name) if "qubit " in name else name for name in names]


def _unseen_rates(fit: Fitted, spread: CoefficientSpread) -> list[str]:
    """Return the names of the jumps that the data do not tell. Those of qubits are given as T1 and T2."""
    model = fit.objective.model
    if JUMPS not in spread.changes:
        return []
    if model.terms.jumps is not None or not model.qubits:
        return _quoted(_names(fit, JUMPS, np.isinf(spread.errors(JUMPS))))
    changes = model.terms.relaxation(spread.iterate.blocks[JUMPS].terms) @ spread.changes[JUMPS].T
    is_unseen = np.linalg.norm(changes, axis=2) > rate_reach(fit.iterate)
    return [f"T{1 + time} of qubit {qubit}" for time, qubit in np.argwhere(is_unseen)]


def _advice(fit: Fitted, term: Term | None) -> str | None:
    """Return what to pass to `recover`, so that the model has this term."""
    if term is None:
        return None
    if term.is_jump:
        return f"Adding the jump {term.name!r} would help most: pass guess={{{term.name!r}: 0}}."
    entry = f"{term.name!r}: {term.name!r}" if fit.objective.model.terms.hamiltonian else repr(term.name)
    return f"Adding {entry} to terms would help most."


@dataclass(frozen=True)
class NamedChecks(Checks):
    images: Sequence[Array] = ()
    """The coefficients of other H that fit as well."""
    guess: Mapping[str, float] = field(default_factory=dict)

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
        excess = None if residual.stated is None else math.sqrt(residual.excess)
        return [findings.missing_terms(excess, _advice(fit, term))]

    def _is_ruled_out(self, fit: Fitted, image: Array) -> bool:
        """Return whether the guess lies nearer to the fit than to the sizes that this image has."""
        terms = fit.objective.model.terms.listed(HAMILTONIAN, fit.parameters.blocks[HAMILTONIAN].terms)
        guessed = np.array([abs(self.guess.get(term.name, math.nan)) / term.unit for term in terms])
        own, other = (
            abs(abs(values) - guessed) * speeds_of(fit.objective, fit.parameters)
            for values in (hamiltonian_of(fit), image)
        )
        return bool(np.nansum(other**2) > np.nansum(own**2))

    def _differing(
        self, fit: Fitted, covariance: Covariance, images: Sequence[Array], measure: Callable[[Array], Array]
    ) -> list[str]:
        """Return the names of the terms of H of which this measure is clearly another in some image."""
        assert isinstance(covariance, NamedCovariance)
        values = hamiltonian_of(fit)
        changes = abs(measure(np.array([values, *images])) - measure(values))
        return _names(fit, HAMILTONIAN, np.any(changes > ALLOWANCE * covariance.bars, axis=0))

    def ambiguity(self, fit: Fitted, covariance: Covariance) -> list[Diagnostic]:
        """Return a finding if a term is unseen, or has another size in an optimum that the guess leaves open."""
        assert isinstance(covariance, NamedCovariance)
        if np.isinf(covariance.bars).any():
            return [findings.blind_to(_quoted(_names(fit, HAMILTONIAN, np.isinf(covariance.bars))))]
        open_images = [image for image in self.images if not self._is_ruled_out(fit, image)]
        resized = self._differing(fit, covariance, open_images, np.abs)
        return [findings.exchangeable(resized)] if resized else []

    def caveats(self, fit: Fitted, covariance: Covariance) -> list[Diagnostic]:
        """Return findings on the rates and signs that are unseen, and on sizes that only the guess has chosen."""
        assert isinstance(covariance, NamedCovariance)
        resized = self._differing(fit, covariance, self.images, np.abs)
        own = hamiltonian_of(fit)
        turned = self._differing(fit, covariance, [np.copysign(own, image) for image in self.images], np.asarray)
        unseen = _unseen_rates(fit, covariance.of_rates) + [f"the sign of {name}" for name in _quoted(turned)]
        response = fit.parameters.blocks.get("response")
        if response is not None and response.values[::2].min() < 0:
            unseen.append("a negative contrast from terms that turn the other way, so check the signs")
        return [findings.unseen(unseen)] * bool(unseen) + [findings.chosen_by_guess(resized)] * bool(resized)
