"""Time series: the states are propagated by Taylor series, with no N^2 x N^2 matrix.

States are laid out as (N, S, N), so that an operator on either side of all of them is one product.
The terms of a step give every time inside it, and the derivatives differentiate the series itself.
"""

import math
from collections.abc import Callable

import numpy as np

from qsuper._sensing.blockwise import BlockwiseSensor
from qsuper._sensing.dissipators import WithDissipators
from qsuper._sensing.model import Change, Derivative, Frame, Model, Point, Response
from qsuper._support.arrays import Array, dagger, hermitian_part
from qsuper._support.linalg import matmul
from qsuper._support.memory import require_memory
from qsuper._support.progress import tick
from qsuper._values.factors import Factors, drift_operator, dual_on_identity, lindblad_parts

_REACH = 5.0  # rate times step: longer steps need fewer terms in all, but lose digits to cancellation
_EXACT, _ROUGH = 1e-12, 1e-3
_CACHE_BYTES = 2**28


def _sandwiches(states: Array, adjoints: Array) -> Array:
    """states @ adjoints[a] for each a, as one matrix with rows (a, i)."""
    dim = len(states)
    return matmul(states.reshape(-1, dim), adjoints).reshape(len(adjoints) * dim, -1)


def _side_by_side(operators: Array) -> Array:
    return operators.swapaxes(0, 1).reshape(operators.shape[1], -1)


def _plus_adjoint(half: Array) -> Array:
    return half + half.transpose(2, 1, 0).conj()


class Generator:
    """A trace-preserving generator, G rho + rho G^H + sum_j w_j J rho J^H."""

    def __init__(self, point: Factors) -> None:
        hamiltonian, jumps = lindblad_parts(point)
        self.frequency = float(np.ptp(np.linalg.eigvalsh(hamiltonian)))
        self.decay = float(np.linalg.eigvalsh(dual_on_identity(Factors(jumps.operators, abs(jumps.weights))))[-1])
        self.rate = self.frequency + 2 * self.decay
        drift, halves = drift_operator(hamiltonian, jumps), jumps.weights[:, None, None] / 2
        self._parts = [
            (np.ascontiguousarray(first), _side_by_side(halves * stack) if jumps.size else None, dagger(stack).copy())
            for first, stack in ((drift, jumps.operators), (dagger(drift), dagger(jumps.operators)))
        ]

    def half(self, states: Array, dual: bool = False) -> Array:
        """Z such that the generator, or its dual, gives Z + Z^H on Hermitian states."""
        drift, jumps, adjoints = self._parts[dual]
        total = matmul(drift, states.reshape(len(states), -1))
        if jumps is not None:
            total += matmul(jumps, _sandwiches(states, adjoints))
        return total.reshape(states.shape)


class _Flow(Response):
    """The evolution under one generator, cut into equal steps."""

    def __init__(self, model: "TrajectoryModel", point: Factors) -> None:
        self.generator, self.model = Generator(point), model
        end = float(model.times.max())
        self.steps = max(1, math.ceil(self.generator.rate * end / _REACH))
        self.length = end / self.steps
        self._step_of = np.minimum((model.times / self.length).astype(int), self.steps - 1)
        require_memory(
            (self.steps + 3 * self.order(_EXACT)) * model.initial.nbytes,
            f"Propagating {model.shape[1]} states through {self.steps} steps",
            "Use a shorter time series or fewer states.",
        )
        self._kept: dict[int, Array] = {}
        self.starts = [model.initial]
        self._values = np.empty(model.shape)
        self.occupations = np.empty((len(model.times), model.dim, model.dim), complex)
        for step in range(self.steps):
            terms = self.terms(self.starts[step], self.order(_EXACT))
            if self.has_room(step, 1):
                self._kept[step] = terms[: self.order(_ROUGH)].copy()
            reached, end_state = self.evaluate(step, terms)
            self.starts.append(end_state)
            self._values[self.inside(step)] = model.measure(reached)
            self.occupations[self.inside(step)] = reached.sum(axis=2)

    @property
    def values(self) -> Array:
        return self._values

    def derivative(self, partners: Array, rough: bool) -> Derivative:
        return _Tangent(self, partners, _ROUGH if rough else _EXACT)

    def order(self, precision: float) -> int:
        reach, order = self.generator.rate * self.length, 2
        while reach**order / math.factorial(order) > precision:
            order += 1
        return order

    def has_room(self, step: int, copies: int) -> bool:
        """Terms are kept for as many steps as fit the cache, and computed again for the rest."""
        return (step + 1) * copies * self.order(_ROUGH) * self.model.initial.nbytes <= _CACHE_BYTES

    def first_terms(self, step: int, count: int) -> Array:
        kept = self._kept.get(step, ())
        return self._kept[step] if len(kept) == count else self.terms(self.starts[step], count - 1)

    def inside(self, step: int) -> Array:
        return np.flatnonzero(self._step_of == step)

    def powers(self, step: int, order: int) -> Array:
        """Powers of the fractions of the step at which times fall, and last of its end."""
        return np.r_[self.model.times[self.inside(step)] / self.length - step, 1.0][:, None] ** np.arange(order + 1)

    def terms(self, start: Array, order: int, source: Callable[[int], Array] | None = None) -> Array:
        tick()
        terms = np.empty((order + 1, *start.shape), complex)
        terms[0] = start
        for k in range(order):
            half = self.generator.half(terms[k])
            if source is not None:
                half += source(k)
            np.multiply(_plus_adjoint(half), self.length / (k + 1), out=terms[k + 1])
        return terms

    def evaluate(self, step: int, terms: Array) -> tuple[Array, Array]:
        sums = matmul(self.powers(step, len(terms) - 1), terms.reshape(len(terms), -1).view(float))
        states = sums.view(complex).reshape(-1, *terms.shape[1:])
        return states[:-1], states[-1].copy()


class TrajectoryModel(Model):
    is_linear = False

    def __init__(self, snapshot: BlockwiseSensor, moments: Array) -> None:
        self.snapshot, self.times = snapshot, moments
        self.dim, self.shape = snapshot.dim, (len(moments), *snapshot.shape)
        kets = snapshot.images(np.eye(self.dim, dtype=complex)[None])[:, 0]
        self.initial = np.ascontiguousarray(kets.T[:, :, None] * kets.conj())

    def measure(self, states: Array) -> Array:
        if len(states) == 0:
            return np.empty((0, *self.snapshot.shape))
        stack = states.swapaxes(1, 2).reshape(-1, self.dim, self.dim)
        return self.snapshot.observables.traces(stack).reshape(len(states), *self.snapshot.shape)

    def unmeasure(self, weights: Array) -> Array:
        sums = self.snapshot.observables.combine(weights.reshape(-1, weights.shape[-1]))
        return sums.reshape(*weights.shape[:2], self.dim, self.dim).swapaxes(1, 2)

    def at(self, point: Point) -> Response:
        if not point.floor.size:
            return _Flow(self, point.core)
        return WithDissipators(_Flow(self, point.summed()), len(point.floor))

    @property
    def finest_gap(self) -> float:
        return float(np.diff(np.unique(np.r_[0, self.times])).min())

    def admits(self, core: Factors) -> bool:
        """Far faster generators than the times resolve mean nothing, and take long to propagate."""
        return Generator(core).rate * self.finest_gap <= 8 * math.pi

    def baseline(self) -> Array:
        return np.broadcast_to(self.measure(self.initial[None]), self.shape)

    def pooled(self, residual: Array) -> Array:
        """Drift and memory leave a like residual at neighbouring times."""
        ordered = residual[np.argsort(self.times)]
        return (ordered[1::2] + ordered[:-1:2]) / 2**0.5

    def frame(self, response: Response, weights: Array | None) -> Frame:
        response = response.whole if isinstance(response, WithDissipators) else response
        assert isinstance(response, _Flow)
        shares = self.times**2 * (1.0 if weights is None else weights.mean(axis=(1, 2)))
        # A value at time t feels the generator through all earlier states.
        earlier = self.times[:, None] >= self.times
        total = np.tensordot(shares @ (earlier / earlier.sum(axis=1, keepdims=True)), response.occupations, 1)
        return Frame(self.snapshot.observables.gain / (2 * self.dim) * hermitian_part(total))


class _Tangent(Derivative):
    def __init__(self, flow: _Flow, partners: Array, precision: float) -> None:
        self._flow, self._adjoints, self._order = flow, dagger(partners).copy(), flow.order(precision)
        self._kept: dict[int, list[Array]] = {}

    def _sources(self, step: int) -> list[Array]:
        """Each term of a step times the partners' adjoints."""
        if (sources := self._kept.get(step)) is None:
            sources = [_sandwiches(term, self._adjoints) for term in self._flow.first_terms(step, self._order)]
            if self._flow.has_room(step, len(self._adjoints)):
                self._kept[step] = sources
        return sources

    def forward(self, direction: Change) -> Array:
        flow, model, halves = self._flow, self._flow.model, _side_by_side(direction.step) / 2
        change, values = np.zeros_like(model.initial), np.empty(model.shape)
        for index in range(flow.steps):
            sources = [matmul(halves, source).reshape(change.shape) for source in self._sources(index)]
            reached, change = flow.evaluate(index, flow.terms(change, self._order, sources.__getitem__))
            values[flow.inside(index)] = model.measure(reached)
        return values

    def adjoint(self, weights: Array, sides: bool = True) -> Change:
        flow, model, dim = self._flow, self._flow.model, self._flow.model.dim
        pulled, total = np.zeros_like(model.initial), np.zeros((len(self._adjoints) * dim, dim), complex)
        for index in reversed(range(flow.steps)):
            inside = flow.inside(index)
            seeds = np.concatenate([model.unmeasure(weights[inside]), pulled[None]]) if len(inside) else pulled[None]
            flat = np.ascontiguousarray(seeds).reshape(len(seeds), -1).view(float)
            direct = matmul(flow.powers(index, self._order).T, flat).view(complex).reshape(-1, *pulled.shape)
            sources, pulled = self._sources(index), direct[-1]
            for k in reversed(range(self._order)):
                pulled = pulled * (flow.length / (k + 1))
                total += matmul(sources[k], pulled.reshape(dim, -1).conj().T)
                pulled = direct[k] + _plus_adjoint(flow.generator.half(pulled, dual=True))
        return Change(dagger(total.reshape(-1, dim, dim)))
