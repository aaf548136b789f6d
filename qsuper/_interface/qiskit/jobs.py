"""Running circuits in jobs within a backend's limits, so that no finished job is ever lost."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from qsuper._interface.qiskit.providers import check_options, warn_of_recompiling, warn_of_seed
from qsuper._interface.qiskit.records import INDEX
from qsuper._interface.qiskit.results import circuit_results, count_table, in_order
from qsuper._support.arrays import Array
from qsuper._support.optional import require
from qsuper._support.progress import bar

_CIRCUITS_IN_A_JOB = 300  # where the backend states no limit; a failure then costs little
_SHOTS_IN_A_JOB = 10**7  # over all its circuits, as IBM's service allows


class Runner:
    """A backend or a Sampler, behind one call."""

    def __init__(self, given: Any) -> None:
        if not callable(getattr(given, "run", None)):
            raise TypeError(f"backend must be a Qiskit backend or a Sampler; got {type(given).__name__}.")
        self._given = given
        self.backend = given
        self._submitted = 0
        if not hasattr(given, "target"):  # a Sampler, which may know its backend
            found = getattr(given, "backend", None) or getattr(given, "_backend", None)
            self.backend = found() if callable(found) else found
        elif type(given).__name__ == "IBMBackend":  # it runs nothing itself
            self._given = require("qiskit_ibm_runtime").SamplerV2(given)
        check_options(given)
        warn_of_recompiling(self.backend, stacklevel=3)

    def _most_shots(self) -> int:
        """Return the most shots of one circuit in one job.

        IBM's `max_shots` is no longer a limit, and a simulator's Sampler has none.
        """
        backend = self.backend
        is_sampler = self._given is not backend
        if is_sampler and hasattr(getattr(backend, "options", None), "seed_simulator"):
            return _SHOTS_IN_A_JOB
        configuration = backend.configuration() if hasattr(backend, "configuration") else None
        stated = getattr(backend, "max_shots", None) or getattr(configuration, "max_shots", None)
        return min(stated or _SHOTS_IN_A_JOB, _SHOTS_IN_A_JOB)

    def jobs(self, circuits: int, shots: int) -> Iterator[tuple[Array, int]]:
        """Yield the indices of the circuits of each job, and their shots.

        The circuits come shuffled, so that drift is not taken for a rotation.
        """
        most_shots = self._most_shots()
        order = np.random.default_rng(0).permutation(circuits)
        most_circuits = getattr(self.backend, "max_circuits", None) or _CIRCUITS_IN_A_JOB
        size = min(most_circuits, _SHOTS_IN_A_JOB // min(shots, most_shots))
        is_one_job = circuits <= size and shots <= most_shots  # in which a backend gives each circuit its own seed
        if self._given is not self.backend and (self.backend is None or not is_one_job):
            warn_of_seed(self._given, self.backend)
        for first in range(0, circuits, size):
            for done in range(0, shots, most_shots):
                yield order[first : first + size], min(most_shots, shots - done)

    def submit(self, circuits: list[Any], shots: int) -> Any:
        """Start a job, and return it.

        A seeded simulator would give every job the same noise, so later jobs get seeds of their own.
        """
        given_options = getattr(self._given, "options", None)
        seed = getattr(given_options, "seed_simulator", None)
        options = {}
        if self._given is self.backend and isinstance(seed, int) and self._submitted:
            rng = np.random.default_rng([abs(seed), self._submitted])
            options["seed_simulator"] = int(rng.integers(2**31))
        self._submitted += 1
        return self._given.run(circuits, shots=shots, **options)


def _advice(job: Any) -> str:
    if not hasattr(job, "job_id"):
        return ""
    return f"The job {job.job_id()} was submitted and may yet finish; from_qiskit reads its result."


def collect(runner: Runner, circuits: list[Any], shots: int, table: Array, progress: bool | None) -> None:
    """Add each job's counts to the table, (groups, circuits, outcomes). Once it has some, a failure only warns."""
    for index, circuit in enumerate(circuits):
        circuit.metadata[INDEX] = index
    with bar(progress, "qiskit_run", " shots", len(circuits) * shots) as shown:
        for rows, count in runner.jobs(len(circuits), shots):
            job = None
            try:
                job = runner.submit([circuits[row] for row in rows], count)
                replies = list(circuit_results("results", job.result()))
                replies = in_order(replies, rows.tolist())
                # Not every provider returns the metadata, which tell the design's bits from the gate's own.
                replies = [(counts, circuits[row].metadata) for (counts, _), row in zip(replies, rows, strict=True)]
                table[:, rows] += count_table(replies, table.shape[2], len(table))
            except (Exception, KeyboardInterrupt) as error:
                if isinstance(error, KeyboardInterrupt) or not table.any():
                    error.add_note(_advice(job))
                    raise
                missing = np.count_nonzero(~table[0].any(axis=1))
                warnings.warn(
                    f"A job failed ({type(error).__name__}: {error}). The counts of the earlier jobs are kept, and "
                    f"{missing} of {len(circuits)} circuits are marked as missing. {_advice(job)}",
                    stacklevel=4,
                )
                return
            if shown is not None:
                shown.update(len(rows) * count)
