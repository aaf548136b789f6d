"""Designs, datasets, maps and fits as named arrays. docs/file-formats.md lists the names."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qsuper._budget.map_covariance import MapCovariance
from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.counts import CountsDesign, is_repeated, measurement_side, preparation_side
from qsuper._designs.dataset import Dataset, filled_values, qubit_numbers
from qsuper._designs.design import Design
from qsuper._designs.grid import GridDesign
from qsuper._designs.pairs import PairDesign
from qsuper._fitting.fit import Fit, details_of
from qsuper._fitting.survey import Survey, gate_on
from qsuper._maps.operators import Sparse, unstacked
from qsuper._maps.superoperator import Superoperator
from qsuper._noise.floored import FlooredGenerator, core_of, floor_of, gate_rates, named_jumps
from qsuper._noise.terms import NamedFit

Arrays = dict[str, Any]


def _within(name: str, value: Any) -> Arrays:
    return {f"{name}.{inner}": array for inner, array in flatten(value).items()}


def _attributes(value: Any, *names: str) -> Arrays:
    """Return those of an object's attributes that are not None. One that is itself saved becomes a prefix."""
    arrays: Arrays = {}
    for name in names:
        attribute = getattr(value, name)
        if isinstance(attribute, Design | Superoperator | Dataset):
            arrays |= _within(name, attribute)
        elif attribute is not None:
            arrays[name] = str(attribute) if isinstance(attribute, str) else attribute
    return arrays


def _of_sparse(name: str, operators: Sequence[Sparse]) -> Arrays:
    """Return a list of sparse operators as their entries, and the operator, row and column of each."""
    parts = [operator.tocoo() for operator in operators]
    places = [np.column_stack([np.full(part.nnz, index), part.row, part.col]) for index, part in enumerate(parts)]
    return {
        f"{name}_count": len(parts),
        f"{name}_places": np.concatenate([np.empty((0, 3), np.int64), *places]),
        f"{name}_entries": np.concatenate([np.empty(0, complex), *(part.data for part in parts)]),
    }


def _of_named_fit(named: NamedFit) -> Arrays:
    """Return the arrays of a generator's coefficients. Jumps that share a rate repeat their name."""
    arrays: Arrays = {"scan_covariance": named.covariance, "scan_dims": named.terms.dims}
    for name, (numbers, values) in named.blocks.items():
        arrays[f"scan_{name}_terms"] = numbers
        arrays[f"scan_{name}"] = values
    terms = named.terms
    has_further = terms.jumps is None and any(term.name in terms.own_jumps for term, _ in terms.each(named.blocks))
    further = terms.own_jumps if has_further else None
    for name, operators in (("term", terms.hamiltonian), ("jump", terms.jumps), ("further", further)):
        if operators is not None:
            each = [(key, part) for key, operator in operators.items() for part in unstacked(operator)]
            arrays[f"{name}_names"] = np.array([key for key, _ in each], str)
            arrays |= _of_sparse(name, [part for _, part in each])
    if terms.fixed:
        arrays["fixed_names"] = np.array(list(terms.fixed), str)
    return arrays


def _of_superoperator(superoperator: Superoperator) -> Arrays:
    arrays = _attributes(core_of(superoperator), "operators", "weights", "dims")
    if named_jumps(superoperator):
        arrays |= _of_sparse("jump", named_jumps(superoperator))
    if isinstance(superoperator, FlooredGenerator) and floor_of(superoperator) is not None:
        arrays["floor"] = np.asarray(floor_of(superoperator))
    for name, rates in gate_rates(superoperator).items():
        arrays[f"{name}_terms"] = rates.terms
        arrays[f"{name}_rates"] = rates.values
    return arrays


def _of_blockwise_design(design: BlockwiseDesign) -> Arrays:
    arrays = _attributes(design, "observables", "basis", "blocks", "dims")
    if design.circuit is not None:
        arrays["gate_qubits"], arrays["gate_matrices"] = zip(*design.circuit, strict=True)
    return arrays


def _of_states_and_observables(design: PairDesign | GridDesign) -> Arrays:
    return _attributes(design, "states", "observables", "dims")


def _of_counts_design(design: CountsDesign) -> Arrays:
    arrays = _attributes(design, "readout")
    if is_repeated(design):
        arrays["repeats"] = design.repeats
    for name, side in (("preparations", preparation_side(design)), ("bases", measurement_side(design))):
        if side.given is None:
            arrays[name] = side.rows
            arrays[f"{name}_table"] = side.table
        else:
            arrays[name] = side.given
    return arrays


def _of_dataset(data: Dataset) -> Arrays:
    arrays = _attributes(data, "design", "values", "sigma", "times", "shots", "calibration")
    if data.calibration is not None:
        arrays["calibrated"] = True
    if np.ma.is_masked(data.values):
        arrays["values"] = filled_values(data)
        arrays["masked"] = np.ma.getmaskarray(data.values)
    if qubit_numbers(data):
        arrays["qubit_numbers"] = qubit_numbers(data)
    return arrays


def _of_covariance(covariance: MapCovariance) -> Arrays:
    arrays = {
        "scatter_kraus": covariance.kraus,
        "scatter_steps": covariance.steps,
        "scatter_even": covariance.isotropic,
        "scatter_reach": covariance.reach,
    }
    for name, (terms, changes) in covariance.floor.items():
        arrays[f"scatter_{name}_terms"] = terms
        arrays[f"scatter_{name}"] = changes
    return arrays


def _of_fit(fit: Fit) -> Arrays:
    arrays = _attributes(fit, "superoperator", "kind", "method", "stop_reason", "loss_history", "noise", "seconds")
    warnings = [(warning.code, warning.message) for warning in fit.warnings]
    arrays["warnings"] = np.array(warnings, str).reshape(-1, 2)
    arrays["fatal"] = np.array([warning.fatal for warning in fit.warnings], bool)
    arrays["rank_evidence"] = np.array(fit.rank_evidence, float).reshape(-1, 3)
    if not math.isnan(fit.error):
        arrays["error"] = fit.error
    details = details_of(fit)
    if details.apparatus is not None:
        arrays |= details.apparatus._asdict()
    if details.covariance is not None:
        arrays |= _of_covariance(details.covariance)
    if details.named is not None:
        arrays |= _of_named_fit(details.named)
    arrays["outliers"] = np.array(details.outliers, np.int64)
    if details.source:
        arrays["source"] = details.source
    if details.qubit_numbers:
        arrays["qubit_numbers"] = details.qubit_numbers
    return arrays


def _of_survey(survey: Survey) -> Arrays:
    edges = list(survey.fits)
    gates = [gate_on(survey, edge) for edge in edges]
    arrays: Arrays = {
        "edges": edges,
        "gate_names": [gate.name for gate in gates],
        "gate_matrices": [gate.unitary for gate in gates],
    }
    for index, edge in enumerate(edges):
        arrays |= _within(f"data{index}", survey.data[edge])
        arrays |= _within(f"fit{index}", survey.fits[edge])
    return arrays


_WRITERS: dict[type, Callable[[Any], Arrays]] = {
    Superoperator: _of_superoperator,
    BlockwiseDesign: _of_blockwise_design,
    PairDesign: _of_states_and_observables,
    GridDesign: _of_states_and_observables,
    CountsDesign: _of_counts_design,
    Dataset: _of_dataset,
    Fit: _of_fit,
    Survey: _of_survey,
}


def flatten(value: Any) -> Arrays:
    """Return the arrays of an object by name. Those of an object within it have a prefix and a dot."""
    for kind, write in _WRITERS.items():
        if isinstance(value, kind):
            arrays = {"type": kind.__name__} | write(value)
            # Optional arrays are listed, so that losing one is noticed.
            return arrays | {"names": sorted(name for name in arrays if "." not in name)}
    raise TypeError(f"obj must be a design, a Dataset, a Superoperator, a Fit or a Survey; got {type(value).__name__}.")
