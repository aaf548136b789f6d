"""From named arrays back to designs, datasets, maps and fits. docs/file-formats.md lists the names.

Designs and datasets are read through the public constructors, so they are checked as any other input is. What a fit
learnt is checked for its type and shape alone: no fit promises that an estimate is plausible.

A Lindbladian's floor is `floor`, and `jump_*` for jumps with names. A channel's has up to three parts, each with
`_terms` and `_rates`. A term is a qubit for `decay`, and otherwise a Pauli string's number in IXYZ order, with 0 for
global depolarisation. Version 2 kept each qubit's three rates and the global one in `floor`. A calibrated design stores
the Bloch vectors of each qubit in its two tables, and indices into them in `preparations` and `bases`.

term_*, jump_*, further_*: Sparse operators, as `_count`, `_entries` and `_places` (operator, row, column). A fit adds
    `_names`. The further ones are jumps that qsuper added to the default ones.
scan_hamiltonian, scan_dissipators, scan_origin, scan_contrast: A Lindbladian's coefficients in the fit's own units,
    each with its numbers in `_terms`. Named operators are numbered after the built-in ones.
scan_response: A detector's contrasts and offsets in turn. Term 2 k is a contrast, for the observable whose key in
    `Observed.keys` is k, or with k = 0 for all.
fixed_names: The coefficients that were held. In `jump_names`, jumps that share a rate repeat their name.
scan_covariance, scan_dims: The covariance of `fit.coefficients`, and the sizes of the subsystems.
scatter_*: Changes of the map whose squares sum to its covariance. They give the budget's error bars.
outliers: The indices of the values that a fit left out, with a row for each axis.
source: "values", "counts" or "repeats".
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from qsuper._budget.map_covariance import MapCovariance
from qsuper._designs import brickwork
from qsuper._designs.blockwise import BlockwiseDesign, restore_circuit, restore_dims
from qsuper._designs.calibrated import Calibrated
from qsuper._designs.counts import CountsDesign, design_from_sides
from qsuper._designs.dataset import Dataset, placed_on
from qsuper._designs.design import Design
from qsuper._designs.grid import GridDesign
from qsuper._designs.pairs import PairDesign
from qsuper._designs.settings import Side, parse_bases, parse_preparations
from qsuper._diagnostics.findings import Diagnostic
from qsuper._fitting.fit import Details, Fit
from qsuper._fitting.survey import NativeGate, Survey
from qsuper._maps.factors import Factors
from qsuper._maps.operators import Sparse, sparse_operator
from qsuper._maps.pauli_channel import DEPOLARISATION, Rates, local_terms
from qsuper._maps.paulis import MAX_QUBITS, qubit_count
from qsuper._maps.superoperator import Superoperator, checked_dims, from_factors
from qsuper._models.parameters import FLOOR, SCAN
from qsuper._noise.dissipators import subsystems
from qsuper._noise.floored import Floored, FlooredChannel, FlooredGenerator
from qsuper._noise.table import FLOOR_NOISES, GATE_NOISES, OUTER_NOISE
from qsuper._noise.terms import HAMILTONIAN, JUMPS, NamedFit, Terms
from qsuper._selection.rank_path import RankTrial
from qsuper._support import checks
from qsuper._support.arrays import Array

Saved = Design | Dataset | Superoperator | Fit | Survey

_MOST_OPERATORS = 10_000


class _Fields:
    def __init__(self, arrays: dict[str, Array], prefix: str) -> None:
        self._arrays = arrays
        self._prefix = prefix

    def get(self, name: str) -> Any:
        return self._arrays.get(self._prefix + name)

    def __getitem__(self, name: str) -> Array:
        array = self.get(name)
        if array is None:
            raise ValueError(f"the array {checks.brief(self._prefix + name)} is missing.")
        return array

    def inner(self, name: str) -> Any:
        """Return the object that is stored under a name."""
        return rebuild(self._arrays, f"{self._prefix}{name}.")

    def typed(self, name: str, kind: str, *shape: int | None) -> Any:
        """Return a checked array as Python values."""
        return self.checked(name, kind, *shape).tolist()

    def checked(self, name: str, kind: str, *shape: int | None) -> Array:
        """Return an array of this kind of type and this shape. A size of None may be anything."""
        array = self[name]
        fits = array.ndim == len(shape) and all(
            size in (None, got) for size, got in zip(shape, array.shape, strict=True)
        )
        if array.dtype.kind != kind or not fits:
            raise ValueError(
                f"the array {self._prefix + name!r} cannot have type {array.dtype} and shape {array.shape}."
            )
        return array

    def finite(self, name: str, kind: str, *shape: int | None) -> Array:
        """Return a checked array of real or complex numbers, in double precision."""
        array = self.checked(name, kind, *shape)
        checks.require_all(name, array, np.isfinite(array), "finite")
        return array.astype(complex if kind == "c" else float)


def _core(fields: _Fields) -> Superoperator:
    """Return the map of low rank, without its floor."""
    weights = fields.finite("weights", "f", None)
    operators = checks.square_view("operators", fields.finite("operators", "c", len(weights), None, None), stacked=True)
    dims = checked_dims(fields.get("dims"), None, operators.shape[-1])
    return from_factors(Factors(operators, weights), dims)


def _circuit(fields: _Fields, design: BlockwiseDesign) -> brickwork.Circuit:
    """Return the gates that prepare a design's basis."""
    qubits = fields.typed("gate_qubits", "i", None, None)
    matrices = checks.square_matrices("gate_matrices", fields["gate_matrices"], stacked=True)
    matrices.flags.writeable = False
    circuit = tuple(brickwork.Gate(tuple(on), matrix) for on, matrix in zip(qubits, matrices, strict=True))
    for on, matrix in circuit:
        neighbours = (
            on and on == tuple(range(on[0], on[0] + len(on))) and 0 <= on[0] <= on[-1] < design.dim.bit_length() - 1
        )
        if not neighbours or len(matrix) != 2 ** len(on):
            raise ValueError(f"a gate of the basis circuit cannot act on the qubits {checks.brief(on)}.")
    ramp = np.arange(1.0, design.dim + 1)
    if design.basis is None or not np.allclose(brickwork.run(circuit, ramp), design.basis @ ramp):
        raise ValueError("the basis circuit does not give the basis.")
    return circuit


def _floored(core: Superoperator, fields: _Fields, jumps: list[Sparse]) -> Floored:
    """A generator's floor; or in version 2 a channel's, which had only each qubit's rates and a global one."""
    dim = core.dim
    stored = fields["floor"]
    qubits = qubit_count(dim) or 0
    sites = len(subsystems(dim, core.dims))
    if stored.shape not in ((1, 1, 1), (3 * qubits + 1, 1, 1), (sites, 3, 3), (1, 3, 3)) or not stored.size:
        raise ValueError(f"the array 'floor' cannot have shape {stored.shape} at dimension {dim}.")
    blocks = fields.finite("floor", "c" if stored.shape[-1] == 3 else "f", *stored.shape)
    lowest = np.linalg.eigvalsh(blocks)[:, 0]
    checks.require_all("floor", lowest, lowest >= -1e-12 * abs(blocks).max(), "positive")
    if stored.shape[-1] == 3:
        return FlooredGenerator(core, blocks, jumps)
    terms = np.r_[local_terms(len(blocks) // 3), DEPOLARISATION]
    return FlooredChannel(core, {OUTER_NOISE.name: Rates(terms, blocks.ravel())})


def _terms(fields: _Fields, array: str, part: str, dim: int, named: Terms | None = None) -> Array:
    """Return the numbers of the terms of one block, which must all exist."""
    qubits = qubit_count(dim) or 0
    terms = fields.checked(array, "i", None).astype(int)
    of_scan = {HAMILTONIAN: 4**qubits, "origin": 2, "contrast": 2 * qubits, "response": 2**62}
    count = of_scan[part] if part in of_scan else FLOOR_NOISES[part].term_count(qubits)
    exists = (terms >= 0) & (terms < count)
    if named is not None and part == JUMPS:
        exists = (terms >= 0) & (terms < named.sites * FLOOR_NOISES[part].term_count(1))
    if named is not None and part in (HAMILTONIAN, JUMPS):
        exists |= np.isin(terms, named.own_numbers(part))
    checks.require_all(array, terms, exists, "the numbers of terms that exist")
    return terms


def _floored_channel(core: Superoperator, fields: _Fields) -> Floored:
    """Return a core with each kind of noise that was saved. A kind that is unknown here is refused."""
    known = [noise.name for noise in GATE_NOISES]
    for array in fields.typed("names", "U", None):
        if array.endswith("_rates") and array.removesuffix("_rates") not in known:
            raise ValueError(f"the array {array!r} holds a kind of noise that this copy of qsuper does not know.")
    rates = {}
    for name in known:
        if fields.get(f"{name}_terms") is not None:
            terms = _terms(fields, f"{name}_terms", name, core.dim)
            values = fields.checked(f"{name}_rates", "f", len(terms)).astype(float)
            checks.require_all(f"{name}_rates", values, np.isfinite(values) & (values >= 0), "finite and at least 0")
            rates[name] = Rates(terms, values)
    return FlooredChannel(core, rates)


def _apparatus(fields: _Fields, dim: int) -> Calibrated:
    """Return the bench that a fit learnt."""
    stored = fields["readout"]
    shape = (len(stored),) * 2 if stored.ndim == 2 else (qubit_count(dim) or 0, 2, 2)
    readout = fields.finite("readout", "f", *shape)
    if not readout.size:
        raise ValueError("the array 'readout' is empty.")
    states = fields.finite("states", "f", 2, None, None, 3)
    axes = fields.finite("axes", "f", 2, None, None, 3)
    for table in (states, axes):
        if table.size and table.shape[1] != qubit_count(dim):
            raise ValueError(f"the tilts cannot have shape {table.shape} at dimension {dim}.")
    return Calibrated(readout, states, axes)


def _side(fields: _Fields, name: str, parse: Callable[[Any], Side]) -> Side:
    """A calibrated design keeps a table of Bloch vectors for each qubit, and codes into it."""
    if fields.get(f"{name}_table") is None:
        return parse(fields[name])
    table = fields.finite(f"{name}_table", "f", None, None, 3)
    lengths = np.linalg.norm(table, axis=-1)
    checks.require_all(f"the lengths in {name}_table", lengths, (lengths > 0) & (lengths <= 1 + 1e-9), "from 0 to 1")
    codes = fields[name]
    fits = codes.dtype == np.uint8 and codes.ndim == 2 and codes.size and codes.shape[1] == len(table) <= MAX_QUBITS
    if not fits or codes.max() >= table.shape[1]:
        raise ValueError(f"the array {name!r} does not match its table.")
    return Side(None, np.ascontiguousarray(codes), table, 2 ** len(table))


def _covariance(fields: _Fields, dim: int, named: NamedFit | None) -> MapCovariance:
    """Return the changes of the map that give a budget its error bars."""
    kraus = fields.checked("scatter_kraus", "c", None, dim, dim)
    floor = {}
    steps = fields.checked("scatter_steps", "c", None, *kraus.shape)
    count = len(steps) or None
    for name in (HAMILTONIAN, *FLOOR):
        if fields.get(f"scatter_{name}") is not None:
            terms = _terms(fields, f"scatter_{name}_terms", name, dim, None if named is None else named.terms)
            floor[name] = Rates(terms, fields.checked(f"scatter_{name}", "f", count, len(terms)))
            count = len(floor[name].values)
    return MapCovariance(
        kraus,
        steps,
        floor,
        fields.typed("scatter_even", "f"),
        fields.typed("scatter_reach", "f"),
    )


def _sparse(fields: _Fields, name: str, dim: int) -> list[Sparse]:
    """Return a list of sparse operators from their entries and places."""
    places = fields.checked(f"{name}_places", "i", None, 3)
    entries = fields.finite(f"{name}_entries", "c", len(places))
    count = checks.integer(f"{name}_count", fields.typed(f"{name}_count", "i"), 0, _MOST_OPERATORS)
    checks.require_all(f"{name}_places", places, (places >= 0) & (places < [count, dim, dim]), "within the operators")
    chosen = [places[:, 0] == index for index in range(count)]
    return [scipy.sparse.csr_array((entries[own], places[own, 1:].T), shape=(dim, dim)) for own in chosen]


def _named_operators(fields: _Fields, name: str, dim: int) -> dict[str, Sparse] | None:
    """Return operators by name, with those of one name stacked; None if the file has none of this kind."""
    if fields.get(f"{name}_names") is None:
        return None
    operators = [sparse_operator(f"a saved {name}", operator) for operator in _sparse(fields, name, dim)]
    if not all(operator.nnz for operator in operators):
        raise ValueError(f"a saved {name} is zero.")
    by_name: dict[str, list[Sparse]] = {}
    for key, operator in zip(fields.typed(f"{name}_names", "U", len(operators)), operators, strict=True):
        by_name.setdefault(key, []).append(operator)
    if name == "term" and len(by_name) < len(operators):
        raise ValueError("two saved terms have the same name.")
    return {key: scipy.sparse.vstack(parts, "csr") for key, parts in by_name.items()}


def _named_fit(fields: _Fields, dim: int) -> NamedFit | None:
    """Return a generator's coefficients. Version 3 has them only for scans of qubits, and without a covariance."""
    names = [name for name in (*SCAN, JUMPS) if fields.get(f"scan_{name}") is not None]
    if not names:
        return None
    dims = subsystems(dim, checked_dims(fields.get("scan_dims"), None, dim))
    hamiltonian, jumps, further = (_named_operators(fields, name, dim) for name in ("term", "jump", "further"))
    terms = Terms(dims, hamiltonian or {}, jumps, further or {})
    blocks = {}
    for name in names:
        numbers = _terms(fields, f"scan_{name}_terms", name, dim, terms)
        blocks[name] = Rates(numbers, fields.checked(f"scan_{name}", "f", len(numbers)))
    values = {term.name: term.unit * value for term, value in terms.each(blocks)}
    if fields.get("fixed_names") is not None:
        fixed = fields.typed("fixed_names", "U", None)
        terms = replace(terms, fixed={name: value for name, value in values.items() if name in fixed})
    count = len(values)
    if fields.get("scan_covariance") is None:
        return NamedFit(terms, blocks, np.full((count, count), math.nan))
    return NamedFit(terms, blocks, fields.checked("scan_covariance", "f", count, count))


def _fit(fields: _Fields) -> Fit:
    superoperator = fields.inner("superoperator")
    checks.instance("superoperator", superoperator, Superoperator)
    found = zip(fields.typed("warnings", "U", None, 2), fields.typed("fatal", "b", None), strict=True)
    evidence = fields.typed("rank_evidence", "f", None, 3)
    named = _named_fit(fields, superoperator.dim)
    return Fit(
        superoperator,
        tuple(Diagnostic(code, message, fatal) for (code, message), fatal in found),
        fields.typed("kind", "U"),
        fields.typed("method", "U"),
        fields.typed("stop_reason", "U"),
        np.array(fields.typed("loss_history", "f", None)),
        fields.typed("noise", "f"),
        tuple(RankTrial(int(checks.number("a tried rank", rank, 0)), *rest) for rank, *rest in evidence),
        fields.typed("seconds", "f"),
        math.nan if fields.get("error") is None else fields.typed("error", "f"),
        Details(
            None if fields.get("readout") is None else _apparatus(fields, superoperator.dim),
            None if fields.get("scatter_kraus") is None else _covariance(fields, superoperator.dim, named),
            named,
            _numbers(fields, superoperator.dim),
            "" if fields.get("source") is None else fields.typed("source", "U"),
            Details().outliers
            if fields.get("outliers") is None
            else tuple(fields.checked("outliers", "i", None, None)),
        ),
    )


def _numbers(fields: _Fields, dim: int) -> tuple[int, ...]:
    if fields.get("qubit_numbers") is None:
        return ()
    return tuple(fields.typed("qubit_numbers", "i", qubit_count(dim) or 0))


def _survey(fields: _Fields) -> Survey:
    edges = [tuple(edge) for edge in fields.typed("edges", "i", None, 2)]
    names = fields.typed("gate_names", "U", len(edges))
    matrices = fields.checked("gate_matrices", "c", len(edges), 4, 4)
    data = {edge: fields.inner(f"data{index}") for index, edge in enumerate(edges)}
    fits = {edge: fields.inner(f"fit{index}") for index, edge in enumerate(edges)}
    for edge in edges:
        checks.instance("the data of a gate", data[edge], Dataset)
        checks.instance("the fit of a gate", fits[edge], Fit)
    return Survey(data, fits, _gates=dict(zip(edges, map(NativeGate, names, matrices), strict=True)))


def _superoperator(fields: _Fields) -> Superoperator:
    core = _core(fields)
    if fields.get(f"{OUTER_NOISE.name}_terms") is not None:
        return _floored_channel(core, fields)
    jumps = [] if fields.get("jump_count") is None else _sparse(fields, "jump", core.dim)
    if fields.get("floor") is not None:
        return _floored(core, fields, jumps)
    return FlooredGenerator(core, None, jumps) if jumps else core


def _counts_design(fields: _Fields) -> CountsDesign:
    preparations = _side(fields, "preparations", parse_preparations)
    bases = _side(fields, "bases", parse_bases)
    return design_from_sides(preparations, bases, fields.get("readout"), fields.get("repeats"))


def _pair_design(fields: _Fields) -> PairDesign:
    design = PairDesign(fields["states"], fields["observables"])
    restore_dims(design, checked_dims(fields.get("dims"), None, design.dim))
    return design


def _grid_design(fields: _Fields) -> GridDesign:
    return GridDesign(fields["states"], fields["observables"], dims=fields.get("dims"))


def _blockwise_design(fields: _Fields) -> BlockwiseDesign:
    blocks = fields.typed("blocks", "i", None, 2)
    design = BlockwiseDesign(fields["observables"], basis=fields.get("basis"), blocks=blocks)
    if fields.get("gate_qubits") is not None:
        restore_circuit(design, _circuit(fields, design))
    restore_dims(design, checked_dims(fields.get("dims"), None, design.dim))
    return design


def _dataset(fields: _Fields) -> Dataset:
    design = fields.inner("design")
    values = fields["values"]
    masked = fields.get("masked")
    if masked is not None:
        if masked.dtype != bool or masked.shape != values.shape:
            raise ValueError(f"the array 'masked' cannot have type {masked.dtype} and shape {masked.shape}.")
        values = np.ma.MaskedArray(values, masked)
    calibration = None if fields.get("calibrated") is None else fields.inner("calibration")
    optional = {name: fields.get(name) for name in ("sigma", "times", "shots")}
    data = Dataset(design, values, calibration=calibration, **optional)
    return placed_on(data, _numbers(fields, design.dim)[::-1] or None)


_READERS: dict[str, Callable[[_Fields], Saved]] = {
    "Superoperator": _superoperator,
    "BlockwiseDesign": _blockwise_design,
    "PairDesign": _pair_design,
    "GridDesign": _grid_design,
    "CountsDesign": _counts_design,
    "Dataset": _dataset,
    "Fit": _fit,
    "Survey": _survey,
}


def rebuild(arrays: dict[str, Array], prefix: str = "") -> Any:
    """Return the object whose arrays have names that begin with the prefix."""
    fields = _Fields(arrays, prefix)
    for name in fields.typed("names", "U", None):
        fields[name]  # raises if it is missing
    kind = checks.choice("type", fields.typed("type", "U"), list(_READERS))
    return _READERS[kind](fields)
