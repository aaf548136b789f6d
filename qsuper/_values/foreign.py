"""Maps as QuTiP and Qiskit hold them. Both packages are imported on use."""

from typing import Any

import numpy as np

from qsuper._support import checks
from qsuper._support.arrays import Array
from qsuper._support.optional import require
from qsuper._values import dense
from qsuper._values.factors import Factors

Imported = tuple[Factors, tuple[int, ...]]


def _require_equal_sizes(inputs: Any, outputs: Any) -> None:
    if list(inputs) != list(outputs):
        raise ValueError(
            f"Maps with unequal input and output sizes are not supported; got input dims {list(inputs)} "
            f"and output dims {list(outputs)}."
        )


def _kraus_factors(operators: Any) -> Factors:
    stack = checks.square_matrices("the Kraus operators", operators, stacked=True)
    return Factors(stack, np.ones(len(stack)))


def _choi_factors(matrix: Array) -> Factors:
    return dense.choi_factors("the map's Choi matrix", checks.complex_array("the map's Choi matrix", matrix))


def from_qutip(value: Any) -> Imported:
    qutip = require("qutip")
    if isinstance(value, qutip.Qobj) and value.issuper:
        first, second = value.dims
        _require_equal_sizes(second[0], first[0])
        _require_equal_sizes(first[0], first[1])
        dense.require_dense_memory(int(np.prod(first[0])))
        return _choi_factors(qutip.to_choi(value).full()), tuple(first[0])
    operators = list(value) if isinstance(value, list | tuple) else [value]
    for operator in operators or [value]:
        if not isinstance(operator, qutip.Qobj) or not operator.isoper:
            found = f"a Qobj of type {operator.type}" if isinstance(operator, qutip.Qobj) else type(operator).__name__
            raise TypeError(f"value must be a superoperator, an operator or a list of Kraus operators; got {found}.")
        _require_equal_sizes(operator.dims[1], operator.dims[0])
    return _kraus_factors(operators), tuple(operators[0].dims[0])


def to_qutip(matrix: Array, dims: tuple[int, ...]) -> Any:
    return require("qutip").Qobj(matrix, dims=[[list(dims)] * 2] * 2, superrep="super")


def from_qiskit(value: Any) -> Imported:
    qiskit, info = require("qiskit"), require("qiskit.quantum_info")
    if not is_qiskit(value):
        raise TypeError(f"value must be a Qiskit channel, operator, gate or circuit; got {type(value).__name__}.")
    if hasattr(value, "to_quantumchannel"):
        value = value.to_quantumchannel()
    if not isinstance(value, (info.Kraus, info.Choi, info.SuperOp, info.PTM, info.Chi, info.Stinespring)):
        try:
            value = info.Kraus(info.Operator(value))
        except qiskit.QiskitError:
            dense.require_dense_memory(2 ** (getattr(value, "num_qubits", 0) or 0))
            try:
                value = info.SuperOp(value)
            except qiskit.QiskitError as error:
                raise ValueError(f"value, a {type(value).__name__}, is not a quantum channel: {error}") from None
    _require_equal_sizes(value.input_dims(), value.output_dims())
    dims = tuple(reversed(value.input_dims()))
    if isinstance(value, info.Kraus) and isinstance(value.data, list):
        return _kraus_factors(value.data), dims
    dense.require_dense_memory(value.dim[0])
    return _choi_factors(info.Choi(value).data), dims


def to_qiskit(factors: Factors, dims: tuple[int, ...] | None) -> Any:
    info = require("qiskit.quantum_info")
    layout = None if dims is None else dims[::-1]
    if (factors.weights >= 0).all():
        return info.Kraus(list(factors.roots()), input_dims=layout, output_dims=layout)
    return info.Choi(dense.choi(factors), input_dims=layout, output_dims=layout)


def is_qiskit(value: Any) -> bool:
    return any(base.__module__.startswith("qiskit") for base in type(value).__mro__)
