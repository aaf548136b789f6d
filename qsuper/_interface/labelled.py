"""Settings that are named by Pauli labels, as tables and circuit metadata hold them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qsuper._designs.counts import CountsDesign, measurement_side, preparation_side
from qsuper._designs.dataset import Dataset
from qsuper._support.arrays import Array
from qsuper._support.memory import TooLargeError


class Setting(NamedTuple):
    """One circuit: its product state, such as "Z+ X-", its basis, such as "ZX", and what happens between them."""

    preparation: str
    basis: str
    calibrates: bool = False
    time: float | None = None
    repeats: int = 1


def settings_of(design: CountsDesign, calibrates: bool = False, times: Array | None = None) -> list[Setting] | None:
    """Return the setting of each row of a design, or None if the design is not given by labels."""
    preparations = preparation_side(design).given
    bases = measurement_side(design).given
    if not (isinstance(preparations, tuple) and isinstance(bases, tuple)):
        return None
    row_times = [None] * len(bases) if times is None else times.tolist()
    rows = zip(preparations, bases, row_times, design.repeats.tolist(), strict=True)
    return [Setting(state, basis, calibrates, time, repeats) for state, basis, time, repeats in rows]


def labelled_dataset(
    source: str, settings: Sequence[Any], counts: Array, readout: Any, attempts: Array | None = None
) -> Dataset:
    """Return the dataset of counts, (settings, outcomes), with the rows that have no gate as its calibration.

    `attempts`, (settings,), are the shots including lost ones. `source` names the origin in messages.
    """

    def dataset_of(chosen: Array, **more: Any) -> Dataset:
        """Return the dataset of the rows that a mask, (settings,), chooses."""
        rows = [settings[row] for row in np.flatnonzero(chosen).tolist()]
        preparations, bases, _, _, repeats = zip(*rows, strict=True)
        design = CountsDesign(preparations, bases, readout=readout, repeats=repeats)
        table = counts if chosen.all() else counts[chosen]
        shots = None if attempts is None else attempts[chosen]
        has_lost_shots = shots is not None and (shots != table.sum(axis=1)).any()
        try:
            return Dataset(design, table, shots=shots if has_lost_shots else None, **more)
        except TooLargeError:
            raise
        except ValueError as error:
            raise ValueError(f"{source}: {error}") from None

    calibrates = np.array([setting.calibrates for setting in settings])
    if calibrates.all():
        raise ValueError(f"{source}: every row is a calibration. Add the rows that were measured with the gate.")
    times = [setting.time for setting in settings if not setting.calibrates]
    if len({time is None for time in times}) > 1:
        raise ValueError(f"{source}: some rows have a time and some have none. Give every row its time.")
    calibration = dataset_of(calibrates) if calibrates.any() else None
    return dataset_of(~calibrates, times=times if any(times) else None, calibration=calibration)
