"""The laboratory design: prepare a state, measure it, and count the outcomes."""

import sys
from typing import Any

import numpy as np

from qsuper._designs import apparatus, ladder
from qsuper._designs.apparatus import Apparatus
from qsuper._designs.design import Design
from qsuper._designs.settings import Side, parse_bases, parse_preparations, parse_readout, parse_repeats
from qsuper._maps import paulis
from qsuper._maps.paulis import planned_size
from qsuper._support import checks
from qsuper._support.arrays import Array, Seed, haar_isometry
from qsuper._support.cached import cached_property
from qsuper._support.memory import require_memory
from qsuper._support.objects import subsystem_dims

_CIRCUITS_PER_RANK_AND_DIM = 13
_READOUT_ROUNDS = 6


def planned_circuits(dim: int, rank: int) -> int:
    """Return how many random circuits are enough for channels up to this rank."""
    return _CIRCUITS_PER_RANK_AND_DIM * max(rank, 2) * dim


class CountsDesign(Design):
    """One circuit a row. Values are counts, (rows, outcomes), with outcomes in binary order.

    Args:
        preparations: For each circuit, a product state such as "Z+ X-", a ket, or a density matrix.
        bases: For each circuit, the measured axes such as "XZ", where outcome 0 is the +1 eigenstate; or a unitary
            whose columns are the outcomes' kets; or a POVM of shape (outcomes, N, N).
        readout: Assignment matrices, P(read i | was j): one for each qubit, (qubits, 2, 2), or one joint matrix.
            What a column lacks of 1 is lost in the detector, and the Dataset then needs `shots`.
        repeats: How often the gate is applied, in every circuit or in each; by default once. Zero is a calibration.

    The leftmost label, bit or matrix belongs to the first Kronecker factor.

    >>> CountsDesign(["Z+ X-", "Y+ Z+"], ["XZ", "ZZ"]).shape
    (2, 4)
    """

    readout: Array | None
    repeats: Array
    _prepared: Side
    _measured: Side

    def __init__(self, preparations: Any, bases: Any, *, readout: Any = None, repeats: Any = None) -> None:
        preparations = paulis.as_sequence("preparations", preparations)
        bases = paulis.as_sequence("bases", bases)
        subsystem_dims("preparations and bases", [preparations, bases])
        measured = parse_bases(bases)
        self._assemble(parse_preparations(preparations), measured, readout, repeats)

    def _assemble(self, prepared: Side, measured: Side, readout: Any, repeats: Any) -> None:
        """Check that the parsed sides match, and set every attribute."""
        if (len(prepared.rows), prepared.dim) != (len(measured.rows), measured.dim):
            raise ValueError(
                f"preparations and bases must match one to one; got {len(prepared.rows)} preparations of dimension "
                f"{prepared.dim} and {len(measured.rows)} bases of dimension {measured.dim}."
            )
        dim = measured.dim
        circuits = len(measured.rows)
        outcomes = measured.rows.shape[1] if measured.rows.ndim == 4 else dim
        for array in (*prepared, *measured):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False
        self._set(_prepared=prepared, _measured=measured, dim=dim, shape=(circuits, outcomes))
        self._set(dims=None if measured.table is None else (2,) * len(measured.table))
        self._set(readout=None if readout is None else parse_readout(readout, outcomes))
        self._set(repeats=parse_repeats(repeats, circuits, dim))

    @cached_property
    def preparations(self) -> tuple[str, ...] | Array:
        """Each circuit's state: labels, kets (rows, N), or density matrices (rows, N, N)."""
        given, codes, table, dim = self._prepared
        if given is not None:
            return given
        if not apparatus.is_mixed(table):
            return apparatus.product_kets(np.asarray(table), codes)
        require_memory(32 * len(codes) * dim**2, f"An array of {len(codes)} mixed states", "Use fewer settings.")
        return apparatus.product_states(np.asarray(table), codes)

    @cached_property
    def bases(self) -> tuple[str, ...] | Array:
        """Each circuit's measurement: labels, unitaries (rows, N, N), or POVMs (rows, outcomes, N, N)."""
        given, codes, table, dim = self._measured
        if given is not None:
            return given
        is_mixed = apparatus.is_mixed(table)
        entries = dim**3 if is_mixed else dim**2
        require_memory(32 * len(codes) * entries, f"An array of {len(codes)} bases", "Use fewer settings.")
        if is_mixed:
            return apparatus.product_effects(np.asarray(table), codes)
        return apparatus.product_bases(np.asarray(table), codes)

    @classmethod
    def random(
        cls,
        dim: int,
        *,
        rank: int,
        seed: Seed = None,
        circuits: int | None = None,
        readout: Any = None,
        max_repeats: int | None = None,
    ) -> "CountsDesign":
        """Return a design of distinct random settings: enough for channels up to this rank, or as many as `circuits`.

        On qubits they are Pauli eigenstates and axes, and otherwise random kets and bases. With `max_repeats` the
        circuits apply the gate up to so many times, hold their own calibration, and come shuffled.

        >>> CountsDesign.random(64, rank=3, seed=0).shape
        (2496, 64)
        """
        dim, rank = planned_size(dim, rank)
        rng = checks.generator(seed)
        if max_repeats is not None:
            max_repeats = checks.integer("max_repeats", max_repeats, 1, ladder.MOST_REPEATS)
            return with_readout_matrices(cls._with_ladder(dim, max_repeats, circuits, rng), readout)
        qubits = paulis.qubit_count(dim)
        most = None if qubits is None else 18**qubits
        if circuits is None:
            circuits = min(planned_circuits(dim, rank), most or sys.maxsize)
        circuits = checks.integer("circuits", circuits, 1, most)
        size = circuits * (1000 if qubits else 64 * dim**2)
        require_memory(size, f"A design of {circuits} circuits", "Lower dim, rank or circuits.")
        if qubits is None:
            kets = [haar_isometry(rng, dim, 1)[:, 0] for _ in range(circuits)]
            bases = [haar_isometry(rng, dim, dim) for _ in range(circuits)]
            return cls(kets, bases, readout=readout)
        settings = np.sort(rng.choice(18**qubits, circuits, replace=False))
        return cls._of_codes(paulis.digits(settings, 18, qubits), readout)

    @classmethod
    def _with_ladder(cls, dim: int, most: int, circuits: int | None, rng: np.random.Generator) -> "CountsDesign":
        """Return a shuffled design of calibration circuits, and random ones that repeat the gate up to `most` times."""
        ladder.require_small(dim)
        qubits = paulis.qubit_count(dim)
        calibration = cls.for_calibration(dim)
        without_gate = calibration.shape[0]
        if circuits is None:
            circuits = ladder.planned_circuits(dim)
        circuits = checks.integer("circuits", circuits, without_gate + 3)
        lengths = np.sort(ladder.ladder(most, circuits - without_gate))
        _, circuits_per_length = np.unique(lengths, return_counts=True)
        parts = [calibration]
        for count in circuits_per_length.tolist():
            # A setting comes twice at one length only where there are too few distinct ones.
            settings = min(count, 18**qubits) if qubits else count
            distinct = cls.random(dim, rank=1, seed=rng, circuits=settings)
            rows = np.resize(rng.permutation(settings), count)
            parts.append(select_rows(distinct, rows))
        order = rng.permutation(circuits)
        preparations = [row for part in parts for row in part.preparations]
        bases = [row for part in parts for row in part.bases]
        repeats = np.r_[np.zeros(without_gate, int), lengths]
        return select_rows(cls(preparations, bases, repeats=repeats), order)

    @classmethod
    def for_calibration(cls, dim: int) -> "CountsDesign":
        """Return the circuits to run with no gate. Their counts go to `Dataset(..., calibration=...)`.

        Each qubit meets all 18 pairs of a state and an axis, and those that show its readout error several times.
        Without qubits, each level is prepared and read.

        >>> CountsDesign.for_calibration(1024).shape
        (54, 1024)
        """
        dim = planned_size(dim, 1)[0]
        qubits = paulis.qubit_count(dim)
        if qubits is None:
            return cls(np.eye(dim), np.broadcast_to(np.eye(dim), (dim, dim, dim)))
        # The qubits are staggered, so that each is read beside neighbours in many states.
        pairs = (np.arange(18)[:, None] + 7 * np.arange(qubits)) % 18
        rounds, places = np.divmod(np.arange(6 * _READOUT_ROUNDS)[:, None], 6)
        states = (places + rounds * np.arange(qubits)) % 6
        along_own_axis = 3 * states + states // 2
        return cls._of_codes(np.vstack([pairs, along_own_axis]), None)

    @classmethod
    def _of_codes(cls, codes: Array, readout: Any) -> "CountsDesign":
        """Return the design of Pauli settings whose codes, (rows, qubits), are 3 * state + axis."""
        preparations = paulis.spell(codes // 3, paulis.STATES, " ")
        bases = paulis.spell(codes % 3, paulis.AXES)
        return cls(preparations, bases, readout=readout)


def design_from_sides(prepared: Side, measured: Side, readout: Any, repeats: Any) -> CountsDesign:
    """Return the design of preparations and measurements that are already parsed."""
    design = CountsDesign.__new__(CountsDesign)
    design._assemble(prepared, measured, readout, repeats)
    return design


def preparation_side(design: CountsDesign) -> Side:
    return design._prepared


def measurement_side(design: CountsDesign) -> Side:
    return design._measured


def is_repeated(design: CountsDesign) -> bool:
    """Return whether some circuit has the gate more or less often than once."""
    return bool((design.repeats != 1).any())


def loses_shots(design: CountsDesign) -> bool:
    """Return whether some column of the readout sums to less than 1."""
    return design.readout is not None and bool(design.readout.sum(axis=-2).min() < 1 - 1e-6)


def stated_apparatus(design: CountsDesign) -> Apparatus | None:
    """Return each qubit's own tables, or None unless the measurements are products. They hold no joint readout."""
    states = design._prepared.table
    axes = design._measured.table
    if axes is None:
        return None
    is_local = design.readout is not None and design.readout.ndim == 3
    readout = np.asarray(design.readout) if is_local else np.tile(np.eye(2), (len(axes), 1, 1))
    if states is None:
        states = np.empty((len(axes), 0, 3))
    return Apparatus(states, axes, readout)


def select_rows(design: CountsDesign, kept: Array) -> CountsDesign:
    """Return the design of the circuits that a mask or a list of indices selects."""
    prepared = design._prepared.take(kept)
    measured = design._measured.take(kept)
    return design_from_sides(prepared, measured, design.readout, design.repeats[kept])


def with_readout_matrices(design: CountsDesign, readout: Any) -> CountsDesign:
    """Return the same circuits with another readout."""
    return design_from_sides(design._prepared, design._measured, readout, design.repeats)
