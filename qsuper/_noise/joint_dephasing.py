"""In a Lindbladian, two neighbours may dephase together, as they do if their ZZ coupling fluctuates."""

from qsuper._maps.operators import Sparse, pauli_number, pauli_string
from qsuper._noise.kinds import JumpNoise


class JointDephasing(JumpNoise):
    name = "joint dephasing"

    def jumps(self, dims: tuple[int, ...]) -> dict[str, Sparse]:
        qubits = len(dims) if set(dims) == {2} else 0
        labels = [("I" * first + "ZZ").ljust(qubits, "I") for first in range(qubits - 1)]
        return {f"jump {label}": pauli_string(pauli_number(label), qubits) for label in labels}
