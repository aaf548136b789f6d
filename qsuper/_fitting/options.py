"""The options of `recover`: checked on their own, then against the data."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsuper._designs.blockwise import BlockwiseDesign, block_edges
from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset
from qsuper._designs.design import Design, parsed_observables
from qsuper._designs.grid import GridDesign
from qsuper._designs.hermitians import HermitianMatrices, PauliStrings
from qsuper._designs.pairs import PairDesign, parsed_states
from qsuper._dynamics.series import ALWAYS_SPECTRAL
from qsuper._fitting.named import has_few_settings
from qsuper._fitting.outcome import Resume
from qsuper._fitting.user_model import UserModel, checked_model
from qsuper._measurement.operators import operator_of
from qsuper._models.experiments import PLAIN_UP_TO
from qsuper._optimise.constraints import CONSTRAINTS
from qsuper._selection.policy import Wanted
from qsuper._starts.variable_projection import fewest_observables
from qsuper._support import checks
from qsuper._support.arrays import Seed
from qsuper._support.memory import require_memory
from qsuper.sensing._operators.blockwise import BlockwiseOperator
from qsuper.sensing._operators.grouped import GroupedObservables
from qsuper.sensing._paper.methods import METHODS, checked_controls, require_design_for
from qsuper.sensing._paper.nesterov import Controls


@dataclass(frozen=True)
class Options:
    """The checked options of `recover`. A `rank` or `floor` of None is left to the data."""

    rank: int | None
    kind: str
    method: str
    refine: bool
    seed: Seed
    threads: int | None
    progress: bool | None
    controls: Controls
    floor: bool | None
    model: UserModel = UserModel()
    drops_outliers: bool = True
    resume: Resume | None = None

    @property
    def wanted(self) -> Wanted:
        """Jumps that the user has named are a floor that is always kept."""
        return Wanted(
            self.rank, self.floor if self.model.jumps is None else bool(self.model.jumps), self.drops_outliers
        )


def checked_options(
    *,
    rank: Any = "auto",
    kind: Any = "auto",
    method: Any = "auto",
    refine: Any = None,
    subset: Any = None,
    seed: Any = 0,
    threads: Any = None,
    progress: Any = None,
    floor: Any = "auto",
    terms: Any = None,
    jumps: Any = None,
    guess: Any = None,
    fixed: Any = None,
    drop_outliers: Any = True,
    **controls: Any,
) -> Options:
    """Return the options of `recover`, checked as far as they can be without the data."""
    method = checks.choice("method", method, ("auto", *METHODS))
    if isinstance(rank, str):
        checks.choice("rank, unless it is an integer,", rank, ["auto"])
    checks.generator(seed)
    refine = checks.optional_flag("refine", refine)
    if refine is None:
        refine = method == "auto"
    return Options(
        rank=None if isinstance(rank, str) else checks.integer("rank", rank, 1),
        kind=checks.choice("kind", kind, ("auto", *CONSTRAINTS)),
        method=method,
        refine=refine,
        seed=seed,
        threads=None if threads is None else checks.integer("threads", threads, 1),
        progress=checks.optional_flag("progress", progress),
        controls=_checked_controls(method, subset, controls),
        floor=_checked_floor(floor, refine),
        model=checked_model(terms, jumps, guess, fixed),
        drops_outliers=checks.optional_flag("drop_outliers", drop_outliers) is not False,
    )


def _checked_floor(floor: Any, refined: bool) -> bool | None:
    """Return whether to fit a floor, or None for "auto"."""
    if isinstance(floor, str) and floor == "auto":
        return None
    if not isinstance(floor, bool | np.bool_):
        raise ValueError(f"floor must be 'auto', True or False; got {checks.brief(floor)}.")
    if floor and not refined:
        raise ValueError("floor=True needs refine=True, since the floor is fitted on all the raw values.")
    return bool(floor)


def _checked_controls(method: str, subset: Any, given: dict[str, Any]) -> Controls:
    """Return the controls of the paper's methods, which no other method takes."""
    controls = checked_controls("recover", method, given | {"subset": subset})
    if method == "auto" and given:
        name = next(iter(given))
        raise ValueError(f"{name} controls the paper's methods, so method must be one of {tuple(METHODS)}; got 'auto'.")
    checks.choice("start", given.get("start", "spectral"), ("spectral", "random"))
    return controls


def _kind_for(data: Dataset, options: Options) -> str:
    """Return the kind to fit. A time series and counts each allow only one kind, and only the method "auto"."""
    if options.model.is_given and data.times is None and isinstance(data.design, CountsDesign):
        raise ValueError("terms and jumps describe a generator, and counts without times show a gate. Leave them out.")
    if options.model.is_given:
        kind = "lindbladian"
        what = "named terms and jumps"
    elif data.times is not None:
        kind = "lindbladian"
        what = "a time series"
    elif isinstance(data.design, CountsDesign):
        kind = "channel"
        what = "counts"
    else:
        return "general" if options.kind == "auto" else options.kind
    if options.kind not in ("auto", kind):
        raise ValueError(f"kind must be {kind!r} for {what}; got {options.kind!r}.")
    if options.method != "auto":
        raise ValueError(f"method must be 'auto' for {what}; got {options.method!r}.")
    return kind


def resolved_kind(data: Dataset, options: Options) -> str:
    """Return the kind to fit, after checking that the options suit the data."""
    design = data.design
    method = options.method
    kind = _kind_for(data, options)
    if method != "auto":
        require_design_for(method, design)
    if options.rank is not None and options.rank < CONSTRAINTS[kind].smallest:
        raise ValueError(f"rank must be at least 2 for a Lindbladian, plus 1 for each jump; got {options.rank}.")
    if options.model.guess and options.model.hamiltonian is None:
        raise ValueError(f"guess needs terms; got {checks.brief(options.model.guess)}. Name the terms of H too.")
    if options.model.fixed and not options.model.is_given:
        raise ValueError(f"fixed needs terms or jumps; got {checks.brief(options.model.fixed)}. Name them too.")
    if options.model.jumps is not None and (options.floor not in (None, options.wanted.floor) or not options.refine):
        raise ValueError("jumps are fitted in the floor's place, on all the raw values. Leave floor and refine out.")
    if options.model.hamiltonian is not None:
        if options.rank is not None or options.floor is False:
            raise ValueError("terms fix the model, with its jumps. Leave rank and floor at 'auto'.")
    elif options.rank is not None or not has_few_settings(data):
        _require_enough_values(data, options.rank or CONSTRAINTS[kind].smallest, kind)
    return kind


def _require_enough_values(data: Dataset, rank: int, kind: str) -> None:
    """Refuse a rank that has more parameters than the values can fix."""
    design = data.design
    dim = design.dim
    checks.integer(f"rank, at dimension {dim},", rank, 1, dim**2 + (kind == "lindbladian"))
    if isinstance(design, CountsDesign):
        return  # counts that fall short still give a fit, which says so
    if isinstance(design, BlockwiseDesign) and data.times is None:
        _require_enough_observables(design, min(rank, dim**2))
        return
    needed = CONSTRAINTS[kind].parameter_count(dim, rank)
    if data.values.size < needed:
        raise ValueError(
            f"Too few values for rank {rank} at dimension {dim}: at least {needed} are needed, and about three "
            f"times that is reliable; got {data.values.size}. Measure more, or lower the rank."
        )


def _require_enough_observables(design: BlockwiseDesign, rank: int) -> None:
    """Refuse a rank for which a blockwise design has too few anchor rows or too few observables."""
    dim = design.dim
    count = design.shape[1]
    anchor_rows = max(design.rows, 1)
    if rank > anchor_rows * dim:
        raise ValueError(
            f"rank {rank} at dimension {dim} needs at least {math.ceil(rank / dim)} full block rows; "
            f"the design has {design.rows}. Measure more rows, or lower the rank."
        )
    blocks = dim if design.rows else 1 + int(np.bincount(block_edges(design).ravel()).min())
    needed = fewest_observables(dim, anchor_rows, blocks, rank)
    if count < needed:
        raise ValueError(
            f"Too few observables for rank {rank} at dimension {dim}: at least {needed} are needed, and "
            f"{min(2 * needed, dim**2)} are reliable; got {count}. Measure more, or lower the rank."
        )


def _working_bytes(design: Design, values: int, rank: int, refined: bool) -> int:
    """Return an upper estimate of a fit's peak memory, in bytes."""
    dim = design.dim
    rank += 1  # the search for the rank holds one operator more than the answer
    operators = 16 * rank * dim**2
    if isinstance(design, BlockwiseDesign):
        operator = operator_of(design)
        if isinstance(operator, BlockwiseOperator) and isinstance(operator.observables, GroupedObservables):
            return 24 * values + 8 * operators if refined else 4 * values + 4 * operators
        normal_matrices = 2 * rank * operators
        total = 16 * values + normal_matrices + 8 * operators
        if isinstance(parsed_observables(design), HermitianMatrices):
            total += 48 * design.shape[1] * dim * (dim + 16 * rank)  # the observables' images
        if refined:
            total += 40 * values + 30 * operators
        return total
    if isinstance(design, GridDesign):
        states, count = design.shape
        total = 64 * values + 60 * operators + 128 * states * rank * dim
        is_dense = isinstance(parsed_observables(design), HermitianMatrices)
        return total + 24 * (states + count) * dim**2 if is_dense else total
    factored = 64 * values + 60 * operators
    if isinstance(design, PairDesign):
        prepared = parsed_states(design)
        if isinstance(prepared, np.ndarray):
            return factored + 64 * values * rank * dim
        if isinstance(prepared, PauliStrings) and isinstance(parsed_observables(design), PauliStrings):
            return factored + 128 * values
        return factored + 2 * values * operators
    return factored + (8 * rank + 32) * values


def _evolution_bytes(data: Dataset, options: Options) -> int:
    """Return an estimate of what the times of a series, or the repeats of a gate, add to a fit's memory."""
    design = data.design
    differences = 2**27  # between the eigenvalues of a small map, at as many times as are held at once
    if data.times is None:
        return differences * (
            isinstance(design, CountsDesign) and design.repeats.max() > 1 and design.dim <= PLAIN_UP_TO
        )
    of_slopes = 24 * data.values.size * design.dim.bit_length() * 8  # in some eight terms for each qubit
    if design.dim <= ALWAYS_SPECTRAL:
        of_states = 160 * data.values.size // math.prod(design.shape[1:]) * design.dim**2
        return min(differences, 40 * design.dim**4 * len(data.times)) + of_slopes + of_states
    if options.model.is_given:
        return of_slopes
    rows = data.values.size if isinstance(design, PairDesign) else data.values.size // design.shape[-1]
    if isinstance(design, PairDesign) and isinstance(parsed_observables(design), PauliStrings):
        rows = min(rows, len(np.unique(data.times)) * len(operator_of(design).inputs.states))  # they share their states
    return 24 * rows * design.dim**2  # a whole state for each row


def require_room(data: Dataset, options: Options) -> None:
    """Refuse a fit that would not fit in memory."""
    rank = options.rank or 3
    is_scan = options.model.hamiltonian is not None and data.times is not None
    of_map = 160 * data.design.dim**2  # a scan holds no operators until it returns its generator
    require_memory(
        of_map if is_scan else _working_bytes(data.design, data.values.size, rank, options.refine),
        f"A fit of rank {rank} at dimension {data.design.dim}",
        "Lower the rank, pass refine=False, or use a machine with more memory.",
    )
    require_memory(_evolution_bytes(data, options), "Following the states", "Use fewer times, repeats or states.")
