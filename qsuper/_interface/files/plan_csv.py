"""Writing a CSV of counts: filled in for a dataset, or blank as a plan."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qsuper._designs.counts import CountsDesign, select_rows
from qsuper._designs.dataset import Dataset, has_time_each_row, seen_mask, with_changes
from qsuper._interface.files.disk import MAX_TEXT_BYTES, write_whole
from qsuper._interface.files.tally import MAX_TEXT_COUNT, require_few_cells
from qsuper._interface.labelled import Setting, settings_of
from qsuper._support.arrays import Array


class Sheet(NamedTuple):
    settings: list[Setting]
    counts: Array | None = None
    shots: Array | None = None


def blank_sheet(design: CountsDesign, calibrates: bool = False, times: Array | None = None) -> Sheet:
    """`times` has one for each row."""
    if (settings := settings_of(design, calibrates, times)) is None or design.readout is not None:
        raise ValueError("A CSV holds neither kets nor readout matrices. Save this design as .npz.")
    return Sheet(settings)


def at_each_time(design: CountsDesign, times: Array) -> tuple[CountsDesign, Array]:
    """The design once for each time, and the time of each row."""
    return select_rows(design, np.tile(np.arange(design.shape[0]), len(times))), np.repeat(times, design.shape[0])


def filled_sheet(data: Dataset) -> Sheet:
    if data.times is not None and not has_time_each_row(data):
        assert isinstance(data.design, CountsDesign)
        design, times = at_each_time(data.design, data.times)
        data = with_changes(data, design=design, values=data.values.reshape(design.shape), times=times, shots=None)
    parts = [data] if data.calibration is None else [data, data.calibration]
    settings = []
    for part in parts:
        assert isinstance(part.design, CountsDesign)
        if seen_mask(part) is not None or part.values.max() > MAX_TEXT_COUNT:
            raise ValueError(
                f"A CSV holds no missing counts, and none above {MAX_TEXT_COUNT:,}. Save the data as .npz."
            )
        settings += blank_sheet(part.design, part is not data, part.times).settings
    shots = np.concatenate([part.values.sum(axis=1) if part.shots is None else part.shots for part in parts])
    has_shots = any(part.shots is not None for part in parts)
    return Sheet(settings, np.vstack([part.values for part in parts]), shots if has_shots else None)


def _leading_columns(sheet: Sheet) -> dict[str, list[str]]:
    columns = {
        "prep": [setting.preparation for setting in sheet.settings],
        "basis": [setting.basis for setting in sheet.settings],
    }
    if any(setting.calibrates for setting in sheet.settings):
        columns["role"] = ["calibration" if setting.calibrates else "gate" for setting in sheet.settings]
    if any(setting.time is not None for setting in sheet.settings):
        columns["time"] = ["" if setting.time is None else repr(setting.time) for setting in sheet.settings]
    if any(setting.repeats != 1 for setting in sheet.settings):
        columns["repeats"] = [str(0 if setting.calibrates else setting.repeats) for setting in sheet.settings]
    if sheet.shots is not None:
        columns["shots"] = list(map(str, sheet.shots.tolist()))
    return columns


def csv_lines(sheet: Sheet, layout: str = "long") -> Iterator[str]:
    """ "long" has a row for every outcome, "compact" for the first of each setting, and "wide" a column for each."""
    columns, qubits = _leading_columns(sheet), len(sheet.settings[0].basis)
    require_few_cells(len(sheet.settings), qubits)
    starts = list(map(",".join, zip(*columns.values(), strict=True)))
    outcomes = [f"{index:0{qubits}b}" for index in range(1 if layout == "compact" else 2**qubits)]
    width, digits = max(map(len, starts)), 1 if sheet.counts is None else len(str(sheet.counts.max()))
    row = width + len(outcomes) * (digits + 1) if layout == "wide" else len(outcomes) * (width + qubits + digits + 3)
    if (size := len(starts) * (row + 1)) > MAX_TEXT_BYTES:
        raise ValueError(
            f"The CSV would take {size / 2**20:,.0f} MiB, above the limit of {MAX_TEXT_BYTES // 2**20} MiB. "
            "Save it as .npz, or plan with --wide."
        )
    yield ",".join([*columns, *(outcomes if layout == "wide" else ["outcome", "count"])]) + "\n"
    for index, start in enumerate(starts):
        amounts = [""] * len(outcomes) if sheet.counts is None else sheet.counts[index].tolist()
        if layout == "wide":
            yield ",".join([start, *map(str, amounts)]) + "\n"
        else:
            yield "".join(f"{start},{bits},{amount}\n" for bits, amount in zip(outcomes, amounts, strict=True))


def write_lines(path: Path, lines: Iterator[str]) -> None:
    write_whole(path, lambda file: file.writelines(line.encode() for line in lines))
