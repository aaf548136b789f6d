"""T1, Ramsey, Rabi and cross-resonance scans."""

import csv

import hardware
import numpy as np
import pytest
import reference as ref
from scipy.linalg import expm

import qsuper as qs
from qsuper._dynamics.named import first_guess, free, with_hamiltonian
from qsuper._dynamics.scan_start import _folded, _through_stretches, peaks
from qsuper._fitting.problem import set_up_named
from qsuper._interface.cli import main
from qsuper._maps.operators import pauli_number
from qsuper._stages.blocks import Block

DECAY = [ref.LOWER / 50**0.5, ref.Z * ((1 / 30 - 1 / 100) / 2) ** 0.5]
T1_AND_RAMSEY = ["Z-", "X+", "X+"], ["Z", "X", "Y"]
CROSS_RESONANCE = 3 * ["Z+ Z+"] + 3 * ["Z- Z+"], 2 * ["ZX", "ZY", "ZZ"]
DRIVE = {"ZX": 1.5, "ZY": 0.1, "ZZ": 0.05, "IX": -0.7, "IY": 0.2, "IZ": 0.1}


def scan(rng, terms, settings, times, shift=0.0, misread=False, flip=0.0):
    qubits = len(settings[1][0])
    hamiltonian = np.tensordot(list(terms.values()), ref.paulis(list(terms)), 1)
    matrix = hardware.generator_matrix(hamiltonian, [ref.on_site(j, q, qubits) for j in DECAY for q in range(qubits)])
    readout, states = hardware.misreading(rng, qubits) if misread else None, hardware.prepared(settings[0])
    for qubit in range(qubits):
        kept = [
            ref.on_site(pauli, qubit, qubits) @ states @ ref.on_site(pauli, qubit, qubits)
            for pauli in ref.paulis("XYZ")
        ]
        states = (1 - 1.5 * flip) * states + flip / 2 * sum(kept)  # the Bloch vector shrinks by 1 - 2 flip
    tables = [
        hardware.chances(hardware.applied(expm((t + shift) * matrix), states), settings[1], readout) for t in times
    ]
    return qs.Dataset(qs.CountsDesign(*settings), [hardware.counts(rng, table, 1000) for table in tables], times=times)


def term_numbers(labels):
    return np.array([pauli_number(label) for label in labels])


def codes(fit):
    return [warning.code for warning in fit.warnings]


@pytest.mark.parametrize("sparse", [False, True])
def test_the_gradient_matches_finite_differences(rng, monkeypatch, sparse):
    if sparse:
        monkeypatch.setattr("qsuper._dynamics.scan.PLAIN_UP_TO", 1)
        monkeypatch.setattr("qsuper._dynamics.scan.ALWAYS_SPECTRAL", 1)
    design = qs.PairDesign(["X+ Z-", "Y+ X+"], ["XY", "IZ"])
    objective = set_up_named(qs.Dataset(design, rng.normal(size=(3, 2)), sigma=1e-5, times=[0.5, 1, 3])).objective
    parameters = first_guess(objective, term_numbers(("ZX", "IY")), {})
    parameters = parameters.with_block("hamiltonian", free(term_numbers(("ZX", "IY")), np.array([0.3, -0.2])))
    parameters = parameters.with_block("origin", free(np.array([0]), np.array([0.1])))
    iterate = objective.at(parameters.with_block("contrast", Block(np.arange(4), rng.uniform(0.01, 0.1, 4))))
    direction = rng.normal(size=iterate.size)
    slope = (iterate.moved(1e-7 * direction).loss - iterate.moved(-1e-7 * direction).loss) / 4e-7
    assert iterate.gradient @ direction == pytest.approx(slope, rel=1e-3)
    assert np.all(np.linalg.eigvalsh(iterate.information(np.empty((0, 0)))) > -1e-9)


@pytest.mark.slow
def test_the_error_bars_are_true_with_uneven_times_and_misreading(rng):
    ratios = []
    for _ in range(12):
        data = scan(rng, {"Z": 0.1}, T1_AND_RAMSEY, np.sort(rng.uniform(0, 100, 40)), misread=True)
        budget = qs.error_budget(fit := qs.recover(data, terms=["Z"]))
        bars = budget.standard_errors
        ratios += [(budget.t1[0] - 50) / bars.t1[0], (budget.t2[0] - 30) / bars.t2[0]]
        ratios.append((budget.hamiltonian["Z"] - 0.1) / bars.hamiltonian["Z"])
        assert fit.ok
    assert 0.6 < np.mean(np.square(ratios)) ** 0.5 < 1.5


@pytest.mark.parametrize("shift", [0, 0.15])
def test_cross_resonance(rng, tmp_path, shift):
    data = scan(rng, DRIVE, CROSS_RESONANCE, np.linspace(0, 4, 41), shift, misread=True)
    qs.save(tmp_path / "fit.npz", qs.recover(data, terms=list(DRIVE)))
    budget = qs.error_budget(fit := qs.load(tmp_path / "fit.npz"))
    assert fit.ok and {label: budget.hamiltonian[label] for label in DRIVE} == pytest.approx(DRIVE, abs=0.03)
    assert ("origin" in str(fit)) == bool(shift) and "T2 of qubit 0             not seen" in str(budget)
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    for panel in qs.plot.curves(fit, data, ax=ax).child_axes:
        curve, points = panel.lines
        assert abs(np.interp(points.get_xdata(), *curve.get_data()) - points.get_ydata()).max() < 0.15


def test_no_alias_of_a_cross_resonance_is_returned(rng):
    for _ in range(6):
        fit = qs.recover(scan(rng, DRIVE, CROSS_RESONANCE, np.linspace(0, 4, 41)), terms=list(DRIVE))
        assert {label: qs.error_budget(fit).hamiltonian[label] for label in DRIVE} == pytest.approx(DRIVE, abs=0.03)


def test_an_alias_is_folded_to_the_lowest_frequency(rng):
    objective = set_up_named(scan(rng, {"Z": 0.1}, T1_AND_RAMSEY, np.linspace(0, 100, 51))).objective
    fast = with_hamiltonian(first_guess(objective, term_numbers(("Z",)), {}), np.array([0.1 - np.pi / 2]))
    assert _folded(objective, fast).blocks["hamiltonian"].values == pytest.approx([0.1])


@pytest.mark.parametrize("coupling", [-0.07, 0.07])
def test_decay_tells_the_sign_of_a_coupling(rng, coupling):
    """Heating with the other sign gives the same traces."""
    terms = {"ZI": 0.28, "IZ": -0.2, "ZZ": coupling}
    fit = qs.recover(scan(rng, terms, (["X+ X+"] * 2, ["XX", "YY"]), np.linspace(0, 100, 80)), terms=list(terms))
    assert not fit.warnings and qs.error_budget(fit).hamiltonian["ZZ"] == pytest.approx(coupling, abs=0.002)


def test_signs_that_can_only_change_together_are_left_open(rng):
    terms, settings = {"ZX": 0.5, "IX": -0.2, "ZI": 0.1}, (["X+ Z+"] * 2, ["XZ", "YZ"])
    (warning,) = qs.recover(scan(rng, terms, settings, np.linspace(0, 20, 80)), terms=list(terms)).warnings
    assert "sign of ZX" in warning.message and "sign of IX" in warning.message and "ZI" not in warning.message


def test_terms_that_may_change_places_are_not_ok(rng):
    """One axis shows the size of the target's two frequencies, and not their signs."""
    terms, times = {"ZX": 170, "IX": -90}, np.linspace(0, 0.02, 40)  # too short for decay to tell
    with pytest.warns(qs.FitWarning, match="other values"):
        qs.recover(scan(rng, terms, (["Z+ Z+", "Z- Z+"], ["ZZ", "ZZ"]), times), terms=list(terms))
    assert qs.recover(scan(rng, terms, CROSS_RESONANCE, times), terms=list(terms)).ok


def test_misreading_that_looks_like_a_detuning_widens_its_error_bar(rng):
    """Both keep a Rabi scan from reaching the other pole."""
    times = np.linspace(0, 15, 60)
    values = 0.04 + 0.96 * np.exp(-times / 40) * np.cos(2.5 * times) + 0.01 * rng.standard_normal(60)
    data = qs.Dataset(qs.PairDesign(["Z+"] * 60, ["Z"] * 60), values, sigma=0.01, times=times)
    budget = qs.error_budget(qs.recover(data, terms=["X", "Z"]))
    assert abs(budget.hamiltonian["Z"]) < 4 * budget.standard_errors.hamiltonian["Z"] < 1


def test_standard_errors_from_the_values_do_not_lengthen_t1(rng):
    times, rates = np.linspace(0, 4, 200), []
    for _ in range(8):
        means = 1 - 2 * rng.binomial(100, np.exp(-times / 40)) / 100
        sigma = np.sqrt((1.02 - means**2) / 100)
        data = qs.Dataset(qs.PairDesign(["Z-"] * 200, ["Z"] * 200), means, sigma=sigma, times=times)
        rates.append(1 / qs.error_budget(qs.recover(data, terms=[])).t1[0])
    assert np.mean(rates) == pytest.approx(1 / 40, rel=0.05)


def test_pairs_with_a_time_for_each_row_start_as_counts_do(rng):
    times = np.repeat(np.linspace(0, 60, 40), 2)
    values = np.exp(-times / 50) * np.cos(0.8 * times - np.tile([0, np.pi / 2], 40)) + 0.01 * rng.standard_normal(80)
    data = qs.Dataset(qs.PairDesign(["X+"] * 80, ["X", "Y"] * 40), values, sigma=0.01, times=times)
    objective = set_up_named(data).objective
    assert (frequency := peaks(objective)[0]) == pytest.approx(0.8, abs=0.02)
    start = _through_stretches(objective, first_guess(objective, term_numbers(["Z"]), {}), frequency / 10)
    assert start.blocks["hamiltonian"].values == pytest.approx([0.4], abs=0.01)


@pytest.mark.parametrize("h", [0.15, 0.6])
def test_a_ramsey_scan_needs_no_terms_and_no_start(rng, h):
    data = scan(rng, {"Z": h}, (["X+"] * 3, ["X", "Y", "Z"]), np.linspace(0, 180, 80))
    with pytest.warns(qs.FitWarning, match=r"terms=\['Z'\]"):
        fit = qs.recover(data)
    assert codes(fit) == ["too_few_data"] and qs.error_budget(fit).hamiltonian["Z"] == pytest.approx(h, rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qsuper.FitWarning")
def test_a_plain_t1_scan_never_raises(rng):
    for _ in range(20):
        fit = qs.recover(scan(rng, {"Z": 0}, (["Z-"], ["Z"]), np.linspace(1, 100, 21)))
        assert qs.error_budget(fit).t1[0] == pytest.approx(50, rel=0.1)


def test_a_rabi_scan_that_starts_late_leaves_only_the_sign_open(rng):
    fit = qs.recover(scan(rng, {"X": 2.0}, (["Z+"], ["Z"]), np.linspace(5, 10, 40)), terms=["X"])
    assert fit.ok and abs(qs.error_budget(fit).hamiltonian["X"]) == pytest.approx(2, rel=0.01)
    assert "the sign of X" in fit.warnings[0].message


def test_a_missing_term_and_an_unseen_one_are_named(rng):
    data = scan(rng, {"ZX": 1.5, "IX": -0.7, "ZZ": 0.1}, CROSS_RESONANCE, np.linspace(0, 4, 41))
    with pytest.warns(qs.FitWarning, match="missing_terms.*'ZZ'"):
        qs.recover(data, terms=["ZX", "IX"])
    with pytest.warns(qs.FitWarning, match="cannot see ZI,"):
        bars = qs.error_budget(qs.recover(data, terms=["ZX", "IX", "ZZ", "ZI"])).standard_errors.hamiltonian
    assert bars["ZI"] == np.inf and bars["ZX"] < 0.01


def test_the_command_and_an_interval(rng, tmp_path, capsys):
    qs.save(tmp_path / "scan.csv", data := scan(rng, {"Z": 0.1}, T1_AND_RAMSEY, np.linspace(0, 100, 26)))
    assert main(["fit", str(tmp_path / "scan.csv"), "--terms", "Z"]) == 0 and "h of Z " in capsys.readouterr().out
    fit = qs.recover(data, terms=["Z"])
    interval = qs.bootstrap(data, fit, lambda generator: qs.error_budget(generator).t1[0], samples=10)
    # Such scans scatter by 0.35. The budget's bar is wider, since it allows for flips that the scan cannot see.
    assert 0.4 < interval.standard_error / 0.35 < 2
    assert interval.standard_error < qs.error_budget(fit).standard_errors.t1[0] < 1.5


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("Z", "not one string"),
        (["z"], "capitals"),
        (["ZZ"], "each of the 1 qubits"),
        (["I"], "identity"),
        (["Z"] * 2, "twice"),
    ],
)
def test_bad_terms(rng, terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qs.recover(scan(rng, {"Z": 0.1}, T1_AND_RAMSEY, [1, 2]), terms=terms)


@pytest.mark.slow
def test_the_couplings_of_three_real_qubits(hardware_data):
    with open(hardware_data / "ibm_cusco_3q" / "ramsey.csv", newline="") as file:
        observables, *numbers = zip(*list(csv.reader(file))[1:], strict=True)
    times, ups, shots = np.array(numbers, float)
    means, design = 2 * ups / shots - 1, qs.PairDesign(["X+ X+ X+"] * len(times), observables)
    data = qs.Dataset(design, means, sigma=np.sqrt((1 - means**2) / shots), times=times)
    with pytest.warns(qs.FitWarning, match="missing_terms"):
        found = qs.error_budget(qs.recover(data, terms=["ZII", "IZI", "IIZ", "ZZI", "IZZ"])).hamiltonian
    assert np.abs([found["ZZI"], found["IZZ"]]) == pytest.approx([0.1239, 0.0962], rel=0.05)


def test_an_exact_ramsey_scan_shows_no_t1():
    times = np.linspace(0, 60, 41)
    values = np.exp(-times / 30)[:, None] * np.c_[np.cos(0.4 * times), np.sin(0.4 * times)]
    fit = qs.recover(qs.Dataset(qs.PairDesign(["X+", "X+"], ["X", "Y"]), values, times=times), terms=["Z"])
    budget = qs.error_budget(fit)
    assert "T1 of qubit 0             not seen" in str(budget) and budget.t2[0] == pytest.approx(30)
    assert fit.standard_errors["decay 0"] == fit.standard_errors["dephasing 0"] == np.inf


def test_a_guess_chooses_among_aliases(rng):
    data = scan(rng, {"Z": 3.3}, T1_AND_RAMSEY, np.linspace(0, 100, 51))
    model = {"terms": {"w": ref.Z / 2}, "jumps": {"down": ref.LOWER, "phase": "Z"}}
    expected = {"w": 6.6, "down": 1 / 50, "phase": (1 / 30 - 1 / 100) / 2}
    assert qs.recover(data, **model, guess={"w": 6.5}).coefficients == pytest.approx(expected, rel=0.1)
    assert qs.recover(data, **model).coefficients["w"] == pytest.approx(6.6 - 2 * np.pi, abs=0.01)


def test_flips_in_preparation_leave_t1_alone(rng):
    data = scan(rng, {"Z": 0.1}, T1_AND_RAMSEY, np.linspace(0, 100, 201), misread=True, flip=0.04)
    fit = qs.recover(data, terms=["Z"])
    budget = qs.error_budget(fit)
    assert fit.ok and abs(budget.t1[0] - 50) < 4 * budget.standard_errors.t1[0] < 5


def test_flips_in_preparation_invent_no_zz(rng):
    drive = DRIVE | {"ZZ": 0.0}
    fit = qs.recover(
        scan(rng, drive, CROSS_RESONANCE, np.linspace(0, 4, 81), misread=True, flip=0.02), terms=list(drive)
    )
    assert fit.ok and all(abs(fit.coefficients[name] - drive[name]) < 4 * fit.standard_errors[name] for name in drive)


def test_flips_on_the_sparse_kernel_have_the_values_and_slopes_of_the_plain_chain(rng):
    design = qs.CountsDesign(["Z- Z+ X+ Z+", "Z+ Z+ Y+ Z-", "Z- Z+ X+ Z+"], ["ZZXZ", "XZYZ", "ZYZZ"])
    objective = set_up_named(qs.Dataset(design, rng.integers(1, 9, (2, 3, 16)), times=[0.5, 2])).objective
    bench = objective.model.experiment.bench.block(tilted=False, mixed=True)
    blocks = {"bench": bench._replace(values=rng.uniform(0, 0.05, len(bench.terms)))}
    parameters = with_hamiltonian(first_guess(objective, term_numbers(["ZZII", "IIZX"]), blocks), np.array([0.3, 0.5]))
    sparse, plain = objective.model.at(parameters), objective.model.plain(parameters)
    change = {"bench": rng.normal(size=len(bench.terms))}
    assert not sparse.is_plain
    np.testing.assert_allclose(sparse.values, plain.values, atol=1e-10)
    np.testing.assert_allclose(sparse.derivative(change), plain.derivative(change), atol=1e-4)


@pytest.mark.slow
def test_a_rabi_frequency_has_the_error_of_its_size(rng):
    fits = [
        qs.recover(scan(rng, {"X": 3}, (["Z+"], ["Z"]), np.linspace(0, 3, 41), misread=True), terms=["X"])
        for _ in range(8)
    ]
    scores = [(abs(fit.coefficients["X"]) - 3) / fit.standard_errors["X"] for fit in fits]
    assert 0.3 < np.mean(np.square(scores)) ** 0.5 < 2
    assert all("the sign of X" in str(fit.warnings[-1]) for fit in fits)


@pytest.mark.filterwarnings("ignore::qsuper.FitWarning")
@pytest.mark.parametrize("second", [2.0, 2.3])
def test_a_second_tone_is_no_noise(rng, second):
    times = np.linspace(0, 30, 61)
    values = rng.normal(np.exp(-times / 20) * (np.cos(2 * times) + np.cos(second * times)) / 2, 0.01)
    fit = qs.recover(qs.Dataset(qs.PairDesign(["X+"], ["X"]), values[:, None], times=times), terms=["Z"])
    assert fit.ok == (second == 2.0)


def test_a_scan_of_zeros_is_not_ok():
    data = qs.Dataset(qs.PairDesign(["X+"], ["X"]), np.zeros((11, 1)), times=np.arange(11))
    with pytest.warns(qs.FitWarning, match="Every value is zero"):
        qs.recover(data, terms=["Z"])
