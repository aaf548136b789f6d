"""The model of a scan: H is a sum of named Pauli strings, so that there is no core and all parameters are blocks."""

import copy

import numpy as np

from qsuper._maps import pauli_basis
from qsuper._maps.factors import Factors, lindbladian, zero_map
from qsuper._models.parameters import Parameters
from qsuper._models.series import Series
from qsuper._models.splitting import Splitting
from qsuper._stages.blocks import Block, Change, CoreStep, Gradient
from qsuper._stages.chain import Chain, Stage
from qsuper._stages.core import Core
from qsuper._stages.qubitwise import OnEachQubit, Table
from qsuper._stages.spectral import MatrixFunction
from qsuper._support.arrays import Array

EVERY_TIME, AFTER_ZERO = range(2)
"""The terms of the block "origin": whether the pulse has its ramps at time 0 too."""


def strings(terms: Array, dim: int) -> Array:
    return pauli_basis.strings_times(
        *pauli_basis.masks(terms, dim.bit_length() - 1), np.tile(np.eye(dim, dtype=complex), (len(terms), 1, 1))
    )


class NamedTerms(Stage):
    """`whole`, whose generator holds -i [sum h_k P_k, rho]. A change of h is the step -2i h P beside the identity."""

    def __init__(self, whole: Stage, paulis: Array) -> None:
        self.names, self._whole, self._steps = ("hamiltonian", *whole.names), whole, -2j * paulis
        self._identity = np.eye(paulis.shape[-1], dtype=complex)[None]

    def apply(self, x: Array) -> Array:
        return self._whole.apply(x)

    def dual(self, w: Array) -> Array:
        return self._whole.dual(w)

    def derivative(self, change: Change, x: Array) -> Array:
        step = np.tensordot(change.get("hamiltonian", np.zeros(len(self._steps))), self._steps, 1)
        return self._whole.derivative({**change, "core": CoreStep(step[None], self._identity)}, x)

    def adjoint(self, w: Array, x: Array) -> Gradient:
        gradient = self._whole.adjoint(w, x)
        return gradient | {"hamiltonian": np.tensordot(self._steps.conj(), gradient["core"](self._identity)[0], 2).real}

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        slopes = self._whole.jacobian(w, x, self._identity)
        steps = np.ascontiguousarray(self._steps).reshape(len(self._steps), self._identity.size).view(float)
        return {"hamiltonian": slopes.pop("core") @ steps.T, **slopes}


class Origin(Stage):
    """The evolution has run longer by t0 in the `shifted` rows, as a pulse's ramps make it. So dy / dt0 = L y."""

    names = ("origin",)

    def __init__(self, generator: Factors, shifted: Array) -> None:
        self._generator, self._shifted = Core(generator), shifted[:, None]

    def apply(self, x: Array) -> Array:
        return x

    def dual(self, w: Array) -> Array:
        return w

    def derivative(self, change: Change, x: Array) -> Array:
        return change["origin"][0] * self._shifted * self._generator.apply(x)

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        return {"origin": (w * self.derivative({"origin": [1.0]}, x)).sum(axis=-1, keepdims=True)}


def misread_expectations(block: Block, qubits: int) -> Stage:
    """With P(1|0) = a and P(0|1) = b, each Pauli of a qubit is read as (1 - a - b) P + (b - a). Terms are 2 q + bit."""
    own = np.zeros((2, 4, 4))
    own[:, [1, 2, 3], [1, 2, 3]], own[:, 1:, 0] = -1, [[-1], [1]]
    slopes = (np.eye(qubits)[block.terms // 2, :, None, None] * own[block.terms % 2, None])[:, :, None]
    return OnEachQubit(
        Table(np.eye(4) + np.tensordot(block.values, slopes, 1), {"contrast": slopes}), np.zeros((1, qubits), int)
    )


class Scan(Series):
    """values = measure(exp((t + t0) L) prepare), for L = -i [sum h P, .] + each qubit's dissipators."""

    needs_matrix = True

    def _with_core(self, parameters: Parameters) -> Parameters:
        terms, values = parameters.blocks["hamiltonian"].rates
        return parameters.with_core(lindbladian(np.tensordot(values, strings(terms, self.dim), 1), zero_map(self.dim)))

    def _named(self, whole: Stage, parameters: Parameters) -> Stage:
        return NamedTerms(whole, strings(parameters.blocks["hamiltonian"].terms, self.dim))

    def generator(self, parameters: Parameters) -> Parameters:
        """The same map as a core and a floor."""
        return Parameters(self._with_core(parameters).core, parameters.floor)

    def gate(self, parameters: Parameters) -> list[Stage]:
        return [self._named(super().gate(self._with_core(parameters))[0], parameters)]

    def admits(self, parameters: Parameters) -> bool:
        """A term that turns by more than half a circle between two times is an alias of a slower one."""
        fastest = 2 * abs(parameters.blocks["hamiltonian"].values).max(initial=0)
        return fastest * self.finest_gap <= np.pi and super().admits(self._with_core(parameters))

    def at(self, parameters: Parameters) -> Chain:
        blocks, whole, moved = parameters.blocks, self._with_core(parameters), copy.copy(self)
        if "origin" in blocks:
            shifted = (self.times > 0) | (blocks["origin"].terms[0] == EVERY_TIME)
            moved.times = self.times + shifted * blocks["origin"].values[0]
        chain, after = Series.at(moved, whole), list[Stage]()
        stages = [self._named(stage, parameters) if isinstance(stage, Splitting) else stage for stage in chain.stages]
        if "origin" in blocks:
            after.append(Origin(self.summed(whole), shifted))
        if "contrast" in blocks:
            after.append(misread_expectations(blocks["contrast"], self.sites))
        flow = 1 + next(
            place for place, stage in enumerate(chain.stages) if isinstance(stage, Splitting | MatrixFunction)
        )
        return Chain(chain.start, [*stages[:flow], *after, *stages[flow:]])
