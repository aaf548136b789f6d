"""Designs, datasets, maps and fits as named arrays. docs/file-formats.md lists the names.

Designs and datasets are read through the public constructors, so they are checked as any other input is. What a fit
learnt is checked for its type and shape alone: no fit promises that an estimate is plausible.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qsuper._budget.map_covariance import MapCovariance
from qsuper._designs import brickwork
from qsuper._designs.blockwise import BlockwiseDesign, restore_circuit, restore_dims
from qsuper._designs.calibrated import Calibrated
from qsuper._designs.counts import CountsDesign, design_from_sides, is_repeated, measurement_side, preparation_side
from qsuper._designs.dataset import Dataset, filled_values, placed_on, qubit_numbers
from qsuper._designs.design import Design
from qsuper._designs.pairs import PairDesign
from qsuper._designs.settings import Side, parse_bases, parse_preparations
from qsuper._diagnostics.findings import Diagnostic
from qsuper._fitting.fit import Details, Fit, details_of
from qsuper._fitting.survey import NativeGate, Survey
from qsuper._maps.dissipators import JUMPS
from qsuper._maps.factors import Factors
from qsuper._maps.floored import Floored, FlooredChannel, FlooredGenerator
from qsuper._maps.pauli_channel import DEPOLARISATION, Rates, local_terms
from qsuper._maps.paulis import MAX_QUBITS, qubit_count
from qsuper._maps.superoperator import Superoperator, checked_dims, from_factors
from qsuper._models.parameters import FLOOR, SCAN
from qsuper._selection.rank_path import RankTrial
from qsuper._support import checks
from qsuper._support.arrays import Array

Saved = Design | Dataset | Superoperator | Fit | Survey

_FIELDS: dict[type, tuple[str, ...]] = {
    Superoperator: ("operators", "weights", "dims"),
    BlockwiseDesign: ("observables", "basis", "blocks", "dims"),
    PairDesign: ("states", "observables", "dims"),
    CountsDesign: ("readout",),
    Dataset: ("design", "values", "sigma", "times", "shots", "calibration"),
    Fit: ("superoperator", "kind", "method", "stop_reason", "loss_history", "noise", "seconds"),
    Survey: (),
}


def _within(name: str, value: Any) -> dict[str, Any]:
    return {f"{name}.{inner}": array for inner, array in flatten(value).items()}


def flatten(value: Any) -> dict[str, Any]:
    kind = next((known for known in _FIELDS if isinstance(value, known)), None)
    if kind is None:
        raise TypeError(
            f"obj must be a design, a Dataset, a Superoperator, a Fit or a Survey; got {type(value).__name__}."
        )
    arrays: dict[str, Any] = {"type": kind.__name__}
    if isinstance(value, FlooredGenerator):
        arrays["floor"] = value._matrices
    if isinstance(value, FlooredChannel):
        for name, rates in value._rates.items():
            arrays |= {f"{name}_terms": rates.terms, f"{name}_rates": rates.values}
    value = value._core if isinstance(value, Floored) else value
    for name in _FIELDS[kind]:
        field = getattr(value, name)
        if isinstance(field, Design | Superoperator | Dataset):
            arrays |= _within(name, field)
        elif field is not None:
            arrays[name] = str(field) if isinstance(field, str) else field
    if isinstance(value, BlockwiseDesign) and value.circuit is not None:
        arrays["gate_qubits"], arrays["gate_matrices"] = zip(*value.circuit, strict=True)
    if isinstance(value, CountsDesign):
        arrays |= {"repeats": value.repeats} if is_repeated(value) else {}
        for name, side in (("preparations", preparation_side(value)), ("bases", measurement_side(value))):
            arrays |= {name: side.rows, f"{name}_table": side.table} if side.given is None else {name: side.given}
    if isinstance(value, Dataset) and value.calibration is not None:
        arrays["calibrated"] = True
    if isinstance(value, Dataset) and np.ma.is_masked(value.values):
        arrays["values"], arrays["masked"] = filled_values(value), np.ma.getmaskarray(value.values)
    if isinstance(value, Fit):
        apparatus = details_of(value).apparatus
        if apparatus is not None:
            arrays |= apparatus._asdict()
        if (scatter := details_of(value).covariance) is not None:
            arrays |= {
                "scatter_kraus": scatter.kraus,
                "scatter_steps": scatter.steps,
                "scatter_even": scatter.isotropic,
            }
            arrays["scatter_reach"] = scatter.reach
            for name, (terms, changes) in scatter.floor.items():
                arrays |= {f"scatter_{name}_terms": terms, f"scatter_{name}": changes}
        for name, (terms, values) in (details_of(value).scan or {}).items():
            arrays |= {f"scan_{name}_terms": terms, f"scan_{name}": values}
        if not math.isnan(value.error):
            arrays["error"] = value.error
        arrays["warnings"] = np.array([(warning.code, warning.message) for warning in value.warnings], str).reshape(
            -1, 2
        )
        arrays["fatal"] = np.array([warning.fatal for warning in value.warnings], bool)
        arrays["rank_evidence"] = np.array(value.rank_evidence, float).reshape(-1, 3)
    if isinstance(value, Dataset) and qubit_numbers(value):
        arrays["qubit_numbers"] = qubit_numbers(value)
    if isinstance(value, Fit) and details_of(value).qubit_numbers:
        arrays["qubit_numbers"] = details_of(value).qubit_numbers
    if isinstance(value, Survey):
        arrays["edges"] = list(value.fits)
        arrays["gate_names"], arrays["gate_matrices"] = zip(*map(value._gates.get, value.fits), strict=True)
        for index, edge in enumerate(value.fits):
            arrays |= _within(f"data{index}", value.data[edge]) | _within(f"fit{index}", value.fits[edge])
    # Optional arrays are listed, so that losing one is noticed.
    return arrays | {"names": sorted(name for name in arrays if "." not in name)}


class _Fields:
    def __init__(self, arrays: dict[str, Array], prefix: str) -> None:
        self._arrays, self._prefix = arrays, prefix

    def get(self, name: str) -> Any:
        return self._arrays.get(self._prefix + name)

    def __getitem__(self, name: str) -> Array:
        if (array := self.get(name)) is None:
            raise ValueError(f"the array {checks.brief(self._prefix + name)} is missing.")
        return array

    def typed(self, name: str, kind: str, *shape: int | None) -> Any:
        """As Python values."""
        return self.checked(name, kind, *shape).tolist()

    def checked(self, name: str, kind: str, *shape: int | None) -> Array:
        """A size of None may be anything."""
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
    weights = fields.finite("weights", "f", None)
    operators = checks.square_view("operators", fields.finite("operators", "c", len(weights), None, None), stacked=True)
    dims = checked_dims(fields.get("dims"), None, operators.shape[-1])
    return from_factors(Factors(operators, weights), dims)


def _circuit(fields: _Fields, design: BlockwiseDesign) -> brickwork.Circuit:
    qubits, matrices = fields.typed("gate_qubits", "i", None, None), fields["gate_matrices"]
    matrices = checks.square_matrices("gate_matrices", matrices, stacked=True)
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


def _floored(core: Superoperator, fields: _Fields) -> Floored:
    """A generator's floor; or in version 2 a channel's, which had only each qubit's rates and a global one."""
    dim = core.dim
    stored = fields["floor"]
    qubits = qubit_count(dim) or 0
    if stored.shape not in ((1, 1, 1), (3 * qubits + 1, 1, 1), (qubits, 3, 3), (1, 3, 3)) or not stored.size:
        raise ValueError(f"the array 'floor' cannot have shape {stored.shape} at dimension {dim}.")
    blocks = fields.finite("floor", "c" if stored.shape[-1] == 3 else "f", *stored.shape)
    lowest = np.linalg.eigvalsh(blocks)[:, 0]
    checks.require_all("floor", lowest, lowest >= -1e-12 * abs(blocks).max(), "positive")
    if stored.shape[-1] == 3:
        return FlooredGenerator(core, blocks)
    return FlooredChannel(core, {"pauli": Rates(np.r_[local_terms(len(blocks) // 3), DEPOLARISATION], blocks.ravel())})


def _terms(fields: _Fields, array: str, part: str, dim: int) -> Array:
    qubits, terms = qubit_count(dim) or 0, fields.checked(array, "i", None).astype(int)
    count = {
        "pauli": 4**qubits,
        "before": 4**qubits * bool(qubits),
        "decay": qubits,
        "hamiltonian": 4**qubits,
        "origin": 2,
        "contrast": 2 * qubits,
    }.get(part, len(JUMPS) * (qubits or 1))
    checks.require_all(array, terms, (terms >= 0) & (terms < count), f"below {count}")
    return terms


def _floored_channel(core: Superoperator, fields: _Fields) -> Floored:
    rates = {}
    for name in ("pauli", "before", "decay"):
        if fields.get(f"{name}_terms") is not None:
            terms = _terms(fields, f"{name}_terms", name, core.dim)
            values = fields.checked(f"{name}_rates", "f", len(terms)).astype(float)
            checks.require_all(f"{name}_rates", values, np.isfinite(values) & (values >= 0), "finite and at least 0")
            rates[name] = Rates(terms, values)
    return FlooredChannel(core, rates)


def _apparatus(fields: _Fields, dim: int) -> Calibrated:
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


def _scatter(fields: _Fields, dim: int) -> MapCovariance:
    kraus, floor = fields.checked("scatter_kraus", "c", None, dim, dim), {}
    steps = fields.checked("scatter_steps", "c", None, *kraus.shape)
    count = len(steps) or None
    for name in FLOOR:
        if fields.get(f"scatter_{name}") is not None:
            terms = _terms(fields, f"scatter_{name}_terms", name, dim)
            floor[name] = Rates(terms, fields.checked(f"scatter_{name}", "f", count, len(terms)))
            count = len(floor[name].values)
    return MapCovariance(
        kraus,
        steps,
        floor,
        fields.typed("scatter_even", "f"),
        fields.typed("scatter_reach", "f"),
    )


def _scan(fields: _Fields, dim: int) -> dict[str, Rates]:
    names = [name for name in SCAN + FLOOR if fields.get(f"scan_{name}") is not None]
    terms = {name: _terms(fields, f"scan_{name}_terms", name, dim) for name in names}
    return {name: Rates(own, fields.checked(f"scan_{name}", "f", len(own))) for name, own in terms.items()}


def _fit(fields: _Fields, superoperator: Superoperator) -> Fit:
    found = zip(fields.typed("warnings", "U", None, 2), fields.typed("fatal", "b", None), strict=True)
    evidence = fields.typed("rank_evidence", "f", None, 3)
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
            None if fields.get("scatter_kraus") is None else _scatter(fields, superoperator.dim),
            None if fields.get("scan_hamiltonian") is None else _scan(fields, superoperator.dim),
            _numbers(fields, superoperator.dim),
        ),
    )


def _numbers(fields: _Fields, dim: int) -> tuple[int, ...]:
    if fields.get("qubit_numbers") is None:
        return ()
    return tuple(fields.typed("qubit_numbers", "i", qubit_count(dim) or 0))


def _survey(fields: _Fields, arrays: dict[str, Array]) -> Survey:
    edges = [tuple(edge) for edge in fields.typed("edges", "i", None, 2)]
    names, matrices = (
        fields.typed("gate_names", "U", len(edges)),
        fields.checked("gate_matrices", "c", len(edges), 4, 4),
    )
    data, fits = ({edge: rebuild(arrays, f"{name}{k}.") for k, edge in enumerate(edges)} for name in ("data", "fit"))
    for edge in edges:
        checks.instance("the data of a gate", data[edge], Dataset)
        checks.instance("the fit of a gate", fits[edge], Fit)
    return Survey(data, fits, _gates=dict(zip(edges, map(NativeGate, names, matrices), strict=True)))


def rebuild(arrays: dict[str, Array], prefix: str = "") -> Any:
    fields = _Fields(arrays, prefix)
    for name in fields.typed("names", "U", None):
        fields[name]
    kind = checks.choice("type", fields.typed("type", "U"), [known.__name__ for known in _FIELDS])
    if kind == "Superoperator":
        core = _core(fields)
        if fields.get("pauli_terms") is not None:
            return _floored_channel(core, fields)
        return core if fields.get("floor") is None else _floored(core, fields)
    if kind == "CountsDesign":
        sides = _side(fields, "preparations", parse_preparations), _side(fields, "bases", parse_bases)
        return design_from_sides(*sides, fields.get("readout"), fields.get("repeats"))
    if kind == "Dataset":
        design = rebuild(arrays, prefix + "design.")
        values = fields["values"]
        if (masked := fields.get("masked")) is not None:
            if masked.dtype != bool or masked.shape != values.shape:
                raise ValueError(f"the array 'masked' cannot have type {masked.dtype} and shape {masked.shape}.")
            values = np.ma.MaskedArray(values, masked)
        calibration = None if fields.get("calibrated") is None else rebuild(arrays, prefix + "calibration.")
        optional = {name: fields.get(name) for name in ("sigma", "times", "shots")}
        data = Dataset(design, values, calibration=calibration, **optional)
        return placed_on(data, _numbers(fields, design.dim)[::-1] or None)
    if kind == "Survey":
        return _survey(fields, arrays)
    if kind == "Fit":
        superoperator = rebuild(arrays, prefix + "superoperator.")
        checks.instance("superoperator", superoperator, Superoperator)
        return _fit(fields, superoperator)
    if kind == "PairDesign":
        design = PairDesign(fields["states"], fields["observables"])
    else:
        design = BlockwiseDesign(
            fields["observables"], basis=fields.get("basis"), blocks=fields.typed("blocks", "i", None, 2)
        )
        if fields.get("gate_qubits") is not None:
            restore_circuit(design, _circuit(fields, design))
    restore_dims(design, checked_dims(fields.get("dims"), None, design.dim))
    return design
