"""Settings that are named by Pauli labels, as tables and circuit metadata hold them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qsuper._designs.counts import CountsDesign, measurement_side, preparation_side
from qsuper._designs.dataset import Dataset
from qsuper._support.arrays import Array
from qsuper._support.memory import TooLargeError


class Setting(NamedTuple):
    preparation: str
    basis: str
    calibrates: bool = False
    time: float | None = None
    repeats: int = 1


def settings_of(design: CountsDesign, calibrates: bool = False, times: Array | None = None) -> list[Setting] | None:
    """None if the design is not given by labels."""
    preparations, bases = preparation_side(design).given, measurement_side(design).given
    if not (isinstance(preparations, tuple) and isinstance(bases, tuple)):
        return None
    moments = [None] * len(bases) if times is None else times.tolist()
    rows = zip(preparations, bases, moments, design.repeats.tolist(), strict=True)
    return [Setting(state, basis, calibrates, time, repeats) for state, basis, time, repeats in rows]


def labelled_dataset(
    source: str, settings: Sequence[Any], counts: Array, readout: Any, attempts: Array | None = None
) -> Dataset:
    def part(chosen: Array, **more: Any) -> Dataset:
        preparations, bases, *_, repeats = zip(*(settings[row] for row in np.flatnonzero(chosen).tolist()), strict=True)
        table, shots = counts if chosen.all() else counts[chosen], None if attempts is None else attempts[chosen]
        design = CountsDesign(preparations, bases, readout=readout, repeats=repeats)
        lost = shots is not None and (shots != table.sum(axis=1)).any()
        try:
            return Dataset(design, table, shots=shots if lost else None, **more)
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
    return part(
        ~calibrates, times=times if any(times) else None, calibration=part(calibrates) if calibrates.any() else None
    )
