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
    """What a CSV holds: settings, their counts, (settings, outcomes), and their shots where those are stated."""

    settings: list[Setting]
    counts: Array | None = None
    shots: Array | None = None


def blank_sheet(design: CountsDesign, calibrates: bool = False, times: Array | None = None) -> Sheet:
    """Return a design's settings without counts. `times` has one entry for each row."""
    settings = settings_of(design, calibrates, times)
    if settings is None or design.readout is not None:
        raise ValueError("A CSV holds neither kets nor readout matrices. Save this design as .npz.")
    return Sheet(settings)


def at_each_time(design: CountsDesign, times: Array) -> tuple[CountsDesign, Array]:
    """Return the design with its rows listed once for each time, and the time of each of those rows."""
    row_count = design.shape[0]
    rows = np.tile(np.arange(row_count), len(times))
    return select_rows(design, rows), np.repeat(times, row_count)


def filled_sheet(data: Dataset) -> Sheet:
    """Return the settings and the counts of a dataset, followed by those of its calibration."""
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
        settings += blank_sheet(part.design, calibrates=part is not data, times=part.times).settings
    counts = np.vstack([part.values for part in parts])
    if all(part.shots is None for part in parts):
        return Sheet(settings, counts)
    shots = [part.values.sum(axis=1) if part.shots is None else part.shots for part in parts]
    return Sheet(settings, counts, np.concatenate(shots))


def _leading_columns(sheet: Sheet) -> dict[str, list[str]]:
    """Return the cells, by heading, of the columns before the counts. Those that would tell nothing are left out."""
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


def _require_small_file(sheet: Sheet, starts: list[str], outcomes: list[str], layout: str) -> None:
    """Refuse a CSV that could be too large to read again."""
    width = max(map(len, starts))
    digits = 1 if sheet.counts is None else len(str(sheet.counts.max()))
    if layout == "wide":
        bytes_per_setting = width + len(outcomes) * (digits + 1)
    else:
        bytes_per_setting = len(outcomes) * (width + len(outcomes[0]) + digits + 3)
    size = len(starts) * (bytes_per_setting + 1)
    if size > MAX_TEXT_BYTES:
        raise ValueError(
            f"The CSV would take {size / 2**20:,.0f} MiB, above the limit of {MAX_TEXT_BYTES // 2**20} MiB. "
            "Save it as .npz, or plan with --wide."
        )


def csv_lines(sheet: Sheet, layout: str = "long") -> Iterator[str]:
    """Yield the header of a CSV, and then the text of each setting.

    The layout "long" has a row for every outcome, "compact" for the first of each setting, and "wide" a column for
    each.
    """
    columns = _leading_columns(sheet)
    qubits = len(sheet.settings[0].basis)
    require_few_cells(len(sheet.settings), qubits)
    starts = [",".join(row) for row in zip(*columns.values(), strict=True)]
    outcome_count = 1 if layout == "compact" else 2**qubits
    outcomes = [f"{index:0{qubits}b}" for index in range(outcome_count)]
    _require_small_file(sheet, starts, outcomes, layout)

    count_headings = outcomes if layout == "wide" else ["outcome", "count"]
    yield ",".join([*columns, *count_headings]) + "\n"
    for index, start in enumerate(starts):
        amounts = [""] * len(outcomes) if sheet.counts is None else sheet.counts[index].tolist()
        if layout == "wide":
            yield ",".join([start, *map(str, amounts)]) + "\n"
        else:
            yield "".join(f"{start},{bits},{amount}\n" for bits, amount in zip(outcomes, amounts, strict=True))


def write_lines(path: Path, lines: Iterator[str]) -> None:
    write_whole(path, lambda file: file.writelines(line.encode() for line in lines))
