"""Maximum likelihood for counts, over Kraus operators W = A (A^H A)^-1/2, which preserve the trace by construction."""

import math

import numpy as np

from qsuper._sensing.counts import CountsModel, draw_counts
from qsuper._solvers import statistics
from qsuper._solvers.forms import FORMS
from qsuper._solvers.growth import missing_operators
from qsuper._solvers.ladder import Candidate, Problem
from qsuper._support.arrays import Array, complex_normal, dagger, inner
from qsuper._support.descent import Descent, Slope, StopReason, lbfgs
from qsuper._support.linalg import matmul, times
from qsuper._values.factors import Factors, canonical, sum_of_products

_MAX_STEPS = 1500
_WINDOW = 6
_SETTLED = 2e-3  # of the deviance that the parameters absorb from noise, over one window
_BLURS = (0.3, 1e-9)
_GREED = 1.8


class Likelihood(Problem[Factors]):
    """The loss is the deviance: twice the log-likelihood short of a perfect match."""

    smallest = 1
    form = FORMS["channel"]

    def __init__(self, model: CountsModel, counts: Array, rng: np.random.Generator) -> None:
        self.model, self.counts, self.rng = model, counts, rng
        self.shots = counts.sum(axis=1, keepdims=True)
        self.frequencies = counts / self.shots
        self.independent = len(counts) * (model.dim - 1)
        self.largest = max(1, self.form.largest(model.dim, self.independent))
        self._chance: dict[tuple[int, int], list[float]] = {}
        self._expected: dict[Candidate[Factors], float] = {}

    def _deviance(self, frequencies: Array, probabilities: Array, blur: float) -> tuple[float, Array]:
        """The deviance, and minus half its gradient. A blur lifts both sides off the poles at probability 0."""
        observed = frequencies + blur / self.model.dim
        ratios = observed / (np.maximum(probabilities, 0) + blur / self.model.dim)
        return 2 * inner(self.shots * observed, np.log(ratios)), self.shots * (ratios - 1)

    def at(self, point: Factors) -> Candidate[Factors]:
        loss = self._deviance(self.frequencies, self.model.values(point), _BLURS[-1])[0]
        return Candidate(point, point.size, loss, self.independent - self.form.parameters(point.dim, point.size))

    def _slope(self, free: Array, blur: float) -> Slope:
        eigenvalues, vectors = np.linalg.eigh(sum_of_products(free, free))
        roots = np.sqrt(np.maximum(eigenvalues, 1e-14 * eigenvalues[-1]))
        inverse_root = matmul(vectors / roots, dagger(vectors))
        kraus = times(free, inverse_root)
        amplitudes = self.model.amplitudes(kraus)
        loss, pull = self._deviance(self.frequencies, self.model.probabilities(amplitudes, amplitudes), blur)
        outer = -4 * self.model.pull_back(pull, amplitudes)
        # The chain rule through the inverse square root, by its divided differences.
        inside = matmul(matmul(dagger(vectors), sum_of_products(free, outer)), vectors)
        inside = (inside + dagger(inside)) / (roots[:, None] * roots * (roots[:, None] + roots))
        gradient = times(outer, inverse_root) - times(free, matmul(matmul(vectors, inside), dagger(vectors)))
        scale = self.model.dim / (8 * float(self.shots.sum()))
        return Slope(loss, gradient, lambda direction: scale * direction, kraus)

    def _minimise(self, kraus: Array, blur: float, tolerance: float) -> Descent:
        parameters = self.form.parameters(self.model.dim, len(kraus))

        def finished(slope: Slope, expected: float, losses: list[float]) -> bool:
            negligible = tolerance * parameters * max(1.0, slope.loss / self.independent / 10)
            settled = len(losses) > _WINDOW and losses[-1 - _WINDOW] - losses[-1] <= negligible
            return expected <= 1e-6 * negligible or (settled and expected <= negligible)

        return lbfgs(lambda free: self._slope(free, blur), kraus, finished, _MAX_STEPS)

    def descend(self, start: Factors) -> Candidate[Factors]:
        descent = self._minimise(start.roots(), _BLURS[-1], _SETTLED)
        candidate = self.at(canonical(Factors(descent.slope.extra, np.ones(start.size))))
        candidate.losses = descent.losses
        candidate.stop = StopReason.CONVERGED if descent.stop is StopReason.STALLED else descent.stop
        return candidate

    def starting_point(self, size: int) -> Factors:
        """The optimum of a blurred likelihood from a random start. The true one has many more local optima."""
        dim = self.model.dim
        drawn = self.form.project(Factors(complex_normal(self.rng, size, dim, dim), np.ones(size)), size)
        return canonical(Factors(self._minimise(drawn.roots(), _BLURS[0], 50 * _SETTLED).slope.extra, np.ones(size)))

    def enlarged(self, candidate: Candidate[Factors], count: int) -> Factors:
        point, dim = candidate.point, self.model.dim
        pull = self._deviance(self.frequencies, self.model.values(point), 1e-2)[1]
        operators = missing_operators(self.model, self.form, point, pull, self.shots, count, self.rng)
        trials = [
            self.at(
                self.form.project(canonical(point.plus(Factors(operators, np.full(len(operators), weight)))), dim**2)
            )
            for weight in dim * np.array([1e-2, 1e-3, 1e-4])
        ]
        return min(trials, key=lambda trial: trial.loss).point

    def reduced(self, candidate: Candidate[Factors], size: int) -> Candidate[Factors]:
        return self.at(self.form.project(candidate.point, size))

    def evidence(self, low: Candidate[Factors], high: Candidate[Factors]) -> float:
        """Near a unitary, positivity leaves needless operators a thirtieth of their usual gain, so it is simulated."""
        gain, added = max(0.0, low.loss - high.loss), low.dof - high.dof
        if added <= 0:
            return 0.0
        most, least = statistics.chance_gain(added, _GREED), 0.03 * added + 2 * math.sqrt(2 * added)
        if least < gain < most:
            if not self.explains(low):
                return gain / min(most, max(added, 2 * least))
            limits = self._chance.setdefault((low.size, high.size), [])
            while len(limits) < (3 if added < 200 else 1) and gain > max(limits, default=0.0):
                simulated = self._simulated_gain(low, high.size - low.size)
                limits.append(least + 1.3 * simulated + 4 * math.sqrt(simulated))
            return gain / min(most, max(limits))
        return gain / most

    def _redrawn(self, point: Factors) -> "Likelihood":
        counts = draw_counts(self.rng, self.shots[:, 0].astype(np.int64), self.model.values(point))
        return Likelihood(self.model, counts.astype(float), self.rng)

    def _simulated_gain(self, low: Candidate[Factors], count: int) -> float:
        twin = self._redrawn(low.point)
        refitted = twin.descend(low.point)
        return max(0.0, refitted.loss - twin.descend(twin.enlarged(refitted, count)).loss)

    def expected_deviance(self, candidate: Candidate[Factors]) -> float:
        """Simulated, because outcomes with few counts add less than the one unit each of the large-sample rule."""
        if candidate not in self._expected:
            repeats = min(math.ceil(5000 / self.independent), 20)
            total = np.mean([self._redrawn(candidate.point).at(candidate.point).loss for _ in range(repeats)])
            self._expected[candidate] = max(1.0, float(total) * max(candidate.dof, 1) / self.independent)
        return self._expected[candidate]

    def explains(self, candidate: Candidate[Factors]) -> bool:
        return statistics.matches_noise(candidate.loss, self.expected_deviance(candidate), 1.0)
