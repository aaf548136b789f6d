"""Tables of counts, as people type them and spreadsheets save them."""

import itertools
import tracemalloc

import hardware
import pytest

import qsuper as qs
from qsuper._interface.cli import main

TEXT = "prep,basis,outcome,count\nZ+ X-,XZ,00,1407\nZ+ X-,XZ,01,12\nZ+ X-,XZ,11,3\nY+ Z-,YY,10,250\n"
EXPECTED = [[1407, 12, 0, 3], [0, 0, 250, 0]]


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "counts.csv").write_text(text, "utf-8")
        return qs.load(tmp_path / "counts.csv")

    return read


@pytest.mark.parametrize(
    "raw",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Größe 5 µs\n\n" + TEXT).encode("cp1252"),
        *(TEXT.replace(*change).encode() for change in [(",", ";"), (",", "\t"), (",", " , "), ("-", "\u2212")]),
        *(TEXT.replace("\n", end).encode() for end in ("\r\n", "\r", "\n\n,,,\n", ",note\n")),
        *(TEXT.replace("1407", count).encode() for count in ("1407.0", "1.407e3", '"1,407"', "1 407")),
        TEXT.swapcase().encode(),
        TEXT.replace(",00,", ",0,").replace(",01,", ",1,").encode(),
        (TEXT.replace("1407", "1000") + "Z+ X-,XZ,00,407").encode(),
        "\n".join(",".join(line.split(",")[::-1]) for line in TEXT.splitlines()).encode(),
    ],
)
def test_csv_as_people_save_it(tmp_path, raw):
    (tmp_path / "counts.csv").write_bytes(raw)
    data = qs.load(tmp_path / "counts.csv")
    assert (data.values.tolist(), data.design.preparations) == (EXPECTED, ("Z+ X-", "Y+ Z-"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1407", "1.407", "line 2: count is '1.407'"),
        ("1407", "1,407", "line 2: the row has 5 fields"),
        ("1407", "1.41E+03", "line 2.*rounded away"),
        (",12", ",-12", "line 3: count is '-12'"),
        (",12", ",", "line 3: count is empty"),
        (",11,", ",3,", "line 4: outcome is '3'"),
        ("Y+ Z-,YY", "Y+,Y", "line 5.*earlier settings have 2"),
        ("Y+ Z-,YY", "Y+ " * 30 + "," + "Y" * 30, "line 5.*limit"),
        ("count", "count,count", "line 1.*twice"),
        ("outcome", "result", "line 1: found no header with the columns outcome"),
    ],
)
def test_csv_errors_name_the_file_and_line(tmp_path, old, new, message):
    (tmp_path / "counts.csv").write_text(TEXT.replace(old, new))
    with pytest.raises(ValueError, match=f"counts.csv, {message}"):
        qs.load(tmp_path / "counts.csv")


WIDE = "prep,basis,00,01,10,11\nZ+ X-,XZ,1407,12,0,3\nY+ Z-,YY,0,0,250,0\n"


@pytest.mark.parametrize(
    "text",
    [
        WIDE,
        WIDE.replace("00,01,10,11", "0,1,2,3"),
        WIDE.replace("00,01,10,11", "0,1,10,11").replace(",", ";"),
        WIDE.replace("00,01,10,11", "n00,count_01,|10>,11"),
        WIDE.replace("Z+ X-", "0-").replace("Y+ Z-", "+i 1"),
        WIDE.replace("Z+ X-,XZ", "HA,DA HV").replace("Y+ Z-,YY", "R V,RR").replace("00,01,10,11", "HH,HV,VH,VV"),
        "\n".join(",".join(line.split(",")[::-1]) for line in WIDE.splitlines()),
        TEXT.replace(",00,", ",DH,").replace(",10,", ",-+,"),
    ],
)
def test_tables_as_labs_keep_them(tmp_path, text):
    (tmp_path / "counts.csv").write_text(text)
    data = qs.load(tmp_path / "counts.csv")
    assert (data.values.tolist(), data.design.preparations, data.design.bases) == (
        EXPECTED,
        ("Z+ X-", "Y+ Z-"),
        ("XZ", "YY"),
    )


def test_an_error_far_down_a_long_table_names_its_line(tmp_path):
    (tmp_path / "counts.csv").write_text(WIDE + "Z+ Z+,ZZ,1,2,3,4\n" * 3000 + "Z+ Z+,ZZ,1,2,x,4\n")
    with pytest.raises(ValueError, match="line 3004: count is 'x'"):
        qs.load(tmp_path / "counts.csv")
    (tmp_path / "counts.csv").write_text(WIDE.replace(",11", ",note"))
    with pytest.raises(ValueError, match="each of this setting's 4 outcomes once"):
        qs.load(tmp_path / "counts.csv")


def test_hardware_tables(hardware_data):
    path = hardware_data / "ibm_belem_3q" / "first.csv"
    assert qs.load(path).values.sum() == hardware.read_table(path)[2].sum()


def test_a_clock_is_no_delay(tmp_path):
    (tmp_path / "counts.csv").write_text("time,prep,basis,0,1\n12:30,0,Z,5,1\n12:31,1,Z,1,5\n")
    assert qs.load(tmp_path / "counts.csv").times is None


def test_rows_are_summed_only_across_runs(read):
    table = "prep,basis,0,1,NAME\n0,Z,5,1,1\n0,Z,1,5,2\n1,Z,1,5,2\n"
    for name in ("run", "Job ID", "notes", ""):
        with pytest.warns(UserWarning, match=f"differ in the column '{name.lower()}'"):
            assert read(table.replace("NAME", name)).values.tolist() == [[6, 6], [1, 5]]
    for name in ("angle", "depth", "gate"):
        with pytest.raises(ValueError, match=f"differ in the column '{name}' .'1' and '2'"):
            read(table.replace("NAME", name))


@pytest.mark.parametrize("spoilt", ["#NAME?", "#WERT!", "#N/A", "#¿NOMBRE?", "####"])
def test_a_cell_that_a_spreadsheet_spoilt_is_no_comment(read, spoilt):
    with pytest.raises(ValueError, match="line 3: prep is '#.*format the column as text"):
        read(f"prep,basis,0,1\n0,Z,99,1\n{spoilt},Y,98,2\n1,Z,3,97\n")
    assert read(f"prep,basis,0,1\n0,Z,99,1\n{spoilt}\n#1,Z,3,97\n").values.tolist() == [[99, 1]]


@pytest.mark.parametrize(
    "heading",
    ["delay_time", "delay time (us)", "τ (µs)", "Wait Time [ns]", "t_delay", "evolution time in us", "DelayTime"],
)
def test_usual_names_of_a_delay(read, heading):
    assert read(f"prep,basis,{heading},0,1\nZ-,Z,1,10,90\nZ-,Z,50,60,40\n").times.tolist() == [1, 50]


@pytest.mark.parametrize("cell", ["1,500.0", "1.500,0", "1 500", "1'500", "1500,0", "1.5E+03"])
def test_thousands_marks_in_a_time(read, cell):
    assert read(f'prep,basis,time,0,1\nZ-,Z,"{cell}",60,40\nZ-,Z,1.500,1,99\n').times.tolist() == [1500, 1.5]


def test_a_column_of_units(read):
    table = "prep,basis,delay,unit,0,1\nZ-,Z,500,ns,1,99\nZ-,Z,500,µs,60,40\nZ-,Z,0,,0,99\n"
    with pytest.warns(UserWarning, match="converted to μs"):
        assert read(table).times.tolist() == [0.5, 500, 0]
    assert read(table.replace("500,ns", "5,dt").replace("µs", "dt")).times.tolist() == [5, 500, 0]
    with pytest.raises(ValueError, match="cannot be converted"):
        read(table.replace("ns", "dt"))


def test_an_unknown_role(read):
    table = "prep,basis,role,0,1\nZ+,X,{},50,50\nZ-,Z,{},2,98\n"
    for roles in (("reference", "gate"), ("gate", "reference")):
        with pytest.raises(ValueError, match="line 3: role is .*'reference'"):
            read(table.format(*roles))
    with pytest.warns(UserWarning, match="'reference', 'target'.*taken as notes"):
        assert read(table.format("reference", "target")).calibration is None


def test_hexadecimal_outcomes(read):
    assert read("prep,basis,outcome,count\nZ+ Z+,ZZ,0x0,5\nZ+ Z+,ZZ,0x3,6\n").values.tolist() == [[5, 0, 0, 6]]
    assert read("prep,basis,0x0,0x2,0x1,0x3\nZ+ Z+,ZZ,1,3,2,4\n").values.tolist() == [[1, 2, 3, 4]]
    with pytest.raises(ValueError, match="line 2: outcome is '0x4'"):
        read("prep,basis,outcome,count\nZ+ Z+,ZZ,0x4,5\n")


def test_notes_and_blank_lines_keep_the_line_numbers(read):
    table = "prep,basis,0,1,notes\n" + "0,Z,1,2,fine\n\n" * 2000 + "1,Z,3,4\n# a comment\n"
    assert read(table).values.tolist() == [[2000, 4000], [3, 4]]
    with pytest.raises(ValueError, match="line 4004: count is 'x'"):
        read(table + "1,X,x,4,\n")


@pytest.mark.slow
def test_too_many_cells_are_refused_before_they_are_allocated(read):
    bases = map("".join, itertools.islice(itertools.product("XYZ", repeat=14), 16500))
    text = "prep,basis,outcome,count\n" + "".join(f"{'0' * 14},{basis},0,1\n" for basis in bases)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="line 16386.*limit"):
            read(text)
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


def test_a_plan_that_load_would_refuse_is_not_written(tmp_path, capsys):
    assert main(["plan", "--qubits", "12", "--compact", "-o", str(tmp_path / "plan.csv")]) == 2
    assert "limit" in capsys.readouterr().err and not list(tmp_path.iterdir())


GATE = "prep,basis,{},0,1\nZ+,Z,{},99,1\nZ-,Z,{},2,98\nX+,X,{},97,3\n"


@pytest.mark.parametrize("heading", ["T", "wait", "pulse_length_ns", "Wait time (us)", "drive duration"])
def test_a_setting_of_the_run_is_no_delay(read, heading):
    with pytest.warns(UserWarning, match="line 2: the column .* holds '35' in every row.*name it delay"):
        assert read(GATE.format(heading, 35, 35.0, 35)).times is None
    with pytest.raises(ValueError, match="line 2: .*'35.1' and other values"):
        read(GATE.format(heading, 35.1, 35.2, 34.9))
    with pytest.raises(ValueError, match="line 2: .*'35.1' and other values"):
        read(f"prep,basis,{heading},0,1\nZ-,Z,35.1,10,90\nZ-,Z,35.4,12,88\n")
    assert read(f"prep,basis,{heading},0,1\nZ-,Z,1,10,90\nZ-,Z,50,60,40\n").times.tolist() == [1, 50]


@pytest.mark.parametrize("heading", ["time", "delay (us)", "evolution time"])
def test_one_delay_under_a_plain_heading(read, heading):
    assert set(read(GATE.format(heading, 35, 35, 35)).times) == {35}


def test_a_gates_length_beside_its_calibration(read):
    with pytest.warns(UserWarning, match="taken as a note"):
        data = read("prep,basis,role,pulse_length,0,1\n0,Z,cal,0,99,1\n0,Z,gate,35,2,98\n")
    assert data.times is None and data.calibration is not None


def test_the_delay_is_found_beside_a_temperature(read):
    table = "prep,basis,T,{},0,1\nZ-,Z,35,1,10,90\nZ-,Z,{},50,60,40\n"
    for heading, second in (("delay", 35), ("delay", 36), ("time", 35), ("wait", 35)):
        assert read(table.format(heading, second)).times.tolist() == [1, 50]
    with pytest.raises(ValueError, match="Name the column of the delays"):
        read(table.format("time", 36))


@pytest.mark.parametrize(("heading", "ticks"), [("time", 1), ("time", 1000), ("t", 1), ("time_ns", 10**9)])
def test_a_unix_clock_is_no_delay(read, heading, ticks):
    with pytest.warns(UserWarning, match="line 2: .*Unix clock"):
        assert read(GATE.format(heading, *((1766000000 + step) * ticks for step in range(3)))).times is None


def test_long_delays_are_no_clock(read):
    assert read(GATE.format("time", 1.5e9, 2e9, 3e9)).times.tolist() == [1.5e9, 2e9, 3e9]
    assert set(read(GATE.format("time_ns", 2e9, 2e9, 2e9)).times) == {2e9}


def test_a_scan_that_lost_its_delays_is_not_summed(read):
    assert read(GATE.format("delay", "", "", "")).times is None
    with pytest.raises(ValueError, match="line 1: the column 'delay' is empty"):
        read("prep,basis,delay,0,1\nZ-,Z,,10,90\nZ-,Z,,60,40\n")


def scan_of(delimiter, *times):
    rows = [("prep", "basis", "delay", "0", "1"), *(("Z-", "Z", time, "10", "90") for time in times)]
    return "\n".join(map(delimiter.join, rows))


@pytest.mark.parametrize(("delimiter", "first"), [(";", "500"), (";", "0"), (";", "0,5"), ("\t", "500"), ("|", "500")])
def test_a_point_that_may_mark_thousands(read, delimiter, first):
    with pytest.raises(ValueError, match="line 3: the time is '1.500'.*Write 1500 or 1.5000"):
        read(scan_of(delimiter, first, "1.500", "12.000"))


@pytest.mark.parametrize(("delimiter", "first"), [(";", "0.500"), (";", "1.25"), ("\t", "1.000"), (",", "1")])
def test_a_point_that_is_a_decimal_one(read, delimiter, first):
    assert read(scan_of(delimiter, first, "1.500", "12.000")).times.tolist() == [float(first), 1.5, 12]


SCAN = "prep,basis,delay,0,1\n{}\nZ-,Z,1,10,90\nZ-,Z,50,60,40\n"


@pytest.mark.parametrize("row", [",,us,,", "-,-,[µs],counts,counts", ",,(dt),,", "---,---,---,---,---"])
def test_a_row_under_the_header(read, row):
    data = read(SCAN.format(row))
    assert (data.times.tolist(), data.values.sum()) == ([1, 50], 200)


def test_each_table_keeps_its_row_of_units(read):
    with pytest.warns(UserWarning, match="converted to us"):
        assert read(SCAN.format(",,ns,,") + SCAN.format(",,us,,")).times.tolist() == [0.001, 0.05, 1, 50]
    with pytest.raises(ValueError, match="cannot be converted"):
        read(SCAN.format(",,ns,,") + SCAN.format(""))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SCAN.format(",,mK,,"), "a delay needs"),
        (SCAN.format(",,us,%,%"), "plain counts"),
        (SCAN.format(",,us,,").replace("delay", "delay_ns"), "'us' here and 'ns' in its heading"),
        (SCAN.format(",,5,70,130"), "basis is ''"),
    ],
)
def test_a_row_of_units_that_does_not_fit(read, text, message):
    with pytest.raises(ValueError, match=f"line 2: .*{message}"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        TEXT + "Total,,,1672\n",
        WIDE + ",SUM:,1407,12,250,3\n",
        f"```csv\n{TEXT}```\n",
        f"~~~\r\n{WIDE}~~~",
        "".join(f"| {line.replace(',', ' | ')} |\n" for line in WIDE.replace("\n", "\n:--,--:\n", 1).splitlines()),
    ],
)
def test_totals_and_fences_are_skipped(read, text):
    assert read(text).values.tolist() == EXPECTED


def test_a_note_that_says_total_keeps_its_row(read):
    assert read("note,prep,basis,0,1\ntotal,0,Z,5,1\n").values.tolist() == [[5, 1]]


def test_pasted_json(read):
    record = '{"counts": {"0": 9}, "metadata": {"clbits": [0], "p_idx": [0], "m_idx": [0]}}'
    assert read(f"```json\n[{record}]\n```\n").values.sum() == 9


@pytest.mark.parametrize("qubits", [15, 40])
def test_a_table_that_is_too_wide_names_the_limit(read, qubits):
    with pytest.raises(ValueError, match=f"line 2: the setting has {qubits} qubits, and the limit is 1 to 14"):
        read(f"prep,basis,{'0' * qubits},{'1' * qubits}\n{'0' * qubits},{'Z' * qubits},5,6\n")
