"""Named terms as analog simulators need them: many excitations, raw signals, known values, and rival optima."""

import tracemalloc
import warnings

import numpy as np
import pytest
import qutip
import reference as ref
import systems
from matplotlib.figure import Figure

import qsuper as qs
from benchmarks.open_systems import ion_chain, rydberg_atoms
from qsuper._dynamics import flow, scan
from qsuper._dynamics.named import first_guess, with_hamiltonian
from qsuper._dynamics.response import possible_responses
from qsuper._fitting.problem import set_up_named
from qsuper._fitting.user_model import checked_model
from qsuper._noise.terms import HAMILTONIAN
from qsuper._stages.blocks import Block


def reopened(tmp_path, fit):
    qs.save(tmp_path / "fit.npz", fit)
    return qs.load(tmp_path / "fit.npz")


def worst_score(fit, values):
    """Of the sizes of the free coefficients, in standard errors."""
    free = [name for name in values if fit.standard_errors[name]]
    return max(abs(abs(fit.coefficients[name]) - abs(values[name])) / fit.standard_errors[name] for name in free)


def cavity_series(rng, levels, observables=6, noise=0.003):
    cavity = systems.kerr_cavity(levels)
    kets, parities = systems.phase_space(rng, levels, 3, observables)
    times = np.linspace(0, 4, 21)
    values = rng.normal(cavity.series(kets, parities, times), noise)
    return cavity, qs.Dataset(qs.GridDesign(kets, parities), values, sigma=noise, times=times)


def rescaled(data, contrast, offset):
    sigma = np.broadcast_to(abs(contrast) * data.sigma, data.values.shape)
    return qs.Dataset(data.design, contrast * data.values + offset, sigma=sigma, times=data.times)


@pytest.mark.parametrize("kind", ["labels", "matrices", "counts"])
def test_kets_give_the_values_and_slopes_of_density_matrices(rng, kind):
    times, labels = [0, 0.4, 1.5], ref.random_labels(rng, 9, 4)
    design = {
        "labels": qs.GridDesign(["X+ Z- Z+ Y+", "Z+ Z- Z+ Z+"], labels),
        "matrices": qs.GridDesign(["Z+ Z- Z+ Z+"], ref.random_hermitians(rng, 5, 16)),
        "counts": qs.CountsDesign(["X+ Z- Z+ Y+", "Z+ Z- Z+ Z+"], ["XYZZ", "ZZXY"]),
    }[kind]
    data = qs.Dataset(design, rng.integers(1, 9, (3, *design.shape)), times=times)
    hop = ref.on_site(ref.LOWER, 1, 4) @ ref.on_site(ref.LOWER.T, 2, 4)
    model = checked_model({"hop": 1j * (hop - hop.T), "z": "IZII", "unused": "IXZI"}, {}, None, None)
    terms = model.terms_for(design)
    objective = set_up_named(data, terms).objective
    start = with_hamiltonian(first_guess(objective, model.numbers(terms)[HAMILTONIAN], {}), np.array([0.7, -0.4, 0]))
    start = start.with_block("origin", Block(np.zeros(1, int), np.full(1, 0.1)))
    for response in possible_responses(objective)[-1:]:
        start = start.with_block("response", response._replace(values=rng.random(len(response.terms))))
    quick, plain = objective.model.at(start), objective.model.plain(start)
    weights = rng.normal(size=plain.values.shape)
    assert isinstance(quick.stages[0]._space, flow.Kets) and np.allclose(quick.values, plain.values, atol=1e-6)
    for name, slopes in quick.adjoint(weights).items():
        assert np.allclose(slopes, plain.adjoint(weights)[name], atol=2e-3)


@pytest.mark.parametrize(("ions", "rate"), [(10, 0), (6, 0.02)])
def test_a_quench_with_many_excitations(rng, tmp_path, ions, rate):
    chain = ion_chain(rng, ions, rate)
    data = chain.dataset(chain.measured(rng))
    fit = reopened(tmp_path, qs.recover(data, terms=chain.terms, jumps=chain.jumps))
    assert fit.ok and fit.coefficients.keys() == chain.values.keys() and worst_score(fit, chain.values) < 4
    assert np.std(fit.predict(data.design, data.times) - data.values) < 1.1 * chain.noise


@pytest.mark.parametrize("route", ["series", "derivatives", "free H"])
@pytest.mark.parametrize("qubits", [2, 5])
def test_jumps_share_a_rate_and_one_is_known(rng, tmp_path, route, qubits):
    chain = systems.spin_chain(rng, qubits)
    shared = {kind: [jump for name, jump in chain.jumps.items() if kind in name] for kind in ("decay", "dephasing")}
    chain.values.update({name: 0.03 if "decay" in name else 0.01 for name in chain.jumps})
    design = qs.BlockwiseDesign.random(2**qubits, rank=2, seed=0)
    times = [0.2, 0.6] if route == "series" else None
    states = np.asarray(design.states), design.observables
    values = rng.normal(chain.series(*states, times) if times else chain.slopes(*states), 1e-3)
    terms = None if route == "free H" else chain.terms
    data = qs.Dataset(design, values, sigma=1e-3, times=times)
    fit = reopened(tmp_path, qs.recover(data, terms=terms, jumps=shared, fixed={"dephasing": 0.01}))
    assert fit.ok and worst_score(fit, {"decay": 0.03}) < 4 and fit.standard_errors["decay"] < 1e-3
    assert fit.coefficients["dephasing"] == 0.01 and fit.standard_errors["dephasing"] == 0
    assert qs.error_budget(fit).t1 == pytest.approx(1 / 0.03, rel=0.1)


def test_a_wrong_fixed_value_is_not_ok_and_refits_keep_a_right_one(rng):
    cavity, data = cavity_series(rng, 4)
    options = {"terms": cavity.terms, "jumps": cavity.jumps}
    with pytest.warns(qs.FitWarning, match=r"residual is \d.* times the stated noise"):
        qs.recover(data, **options, fixed={"drive": 0.1})
    fit = qs.recover(data, **options, fixed={"drive": 0.3})
    interval = qs.bootstrap(data, fit, lambda map: map.to_lindblad()[0][0, 1].real, samples=5, threads=1)
    assert np.allclose(interval.samples, 0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": ["Z"], "fixed": {"qbit": 1}}, "fixed.*qbit"),
        ({"fixed": {"decay 0": 1}}, "fixed needs"),
        ({"terms": ["Z"], "fixed": {"decay 0": -1}}, "at least 0"),
        ({"terms": ["Z"], "jumps": {"loss": []}}, "loss.*one or more"),
        ({"terms": ["Z"], "jumps": {"loss": [ref.LOWER, np.ones((3, 3))]}}, "loss.*one size"),
        ({"terms": ["Z"], "guess": {"decay 0": 2e4}}, "'decay 0' in guess"),
        ({"terms": ["Z"], "guess": {"Z": 1e45}}, "'Z' in guess"),
        ({"terms": [], "jumps": {}}, "terms and jumps"),
    ],
)
def test_a_hopeless_model_is_refused_by_name(options, message):
    data = qs.Dataset(qs.CountsDesign(["Z-", "X+"], ["Z", "X"]), [[[9, 50], [50, 9]]] * 3, times=[1, 5, 10])
    with pytest.raises(ValueError, match=message):
        qs.recover(data, **options)


def test_a_constant_in_a_term_changes_nothing(rng):
    cavity, data = cavity_series(rng, 10)
    shifted = cavity.terms | {"detuning": cavity.terms["detuning"] + 1e6 * np.eye(10)}
    plain, other = (qs.recover(data, terms=terms, jumps=cavity.jumps) for terms in (cavity.terms, shifted))
    assert other.ok and other.coefficients == pytest.approx(plain.coefficients, rel=1e-6)


@pytest.mark.thinned
@pytest.mark.parametrize("levels", [4, 12])
@pytest.mark.parametrize(
    ("contrast", "offset"), [(0.9, 0.03), (1 / np.pi, 0), (-2e3, 5e4), (1e-6, 3e-6), ("own", "own")]
)
def test_a_raw_signal_needs_no_scaling(rng, tmp_path, levels, contrast, offset):
    cavity, data = cavity_series(rng, levels)
    if contrast == "own":
        contrast, offset = rng.uniform(0.3, 30, 6), rng.normal(0, 5, 6)
    raw = rescaled(data, contrast, offset)
    fit = reopened(tmp_path, qs.recover(raw, terms=cavity.terms, jumps=cavity.jumps))
    assert fit.ok and worst_score(fit, cavity.values) < 4 and str(fit).count("contrast ") >= np.size(contrast)
    fewer = qs.GridDesign(raw.design.states, raw.design.observables[::-2])
    assert np.std((fit.predict(fewer, raw.times) - raw.values[..., ::-2]) / raw.sigma[..., ::-2]) < 1.15
    if np.ndim(contrast):
        with pytest.raises(ValueError, match="did not see"):
            fit.predict(qs.GridDesign(raw.design.states, [cavity.terms["drive"]]), raw.times)


def test_a_wigner_function_as_qutip_gives_it(rng):
    cavity, axis, times = systems.kerr_cavity(8), np.linspace(-2, 2, 6), [0.2, 0.5, 1.2, 2.5]
    kets = systems.phase_space(rng, 8, 3, 1)[0]
    outputs = cavity.outputs(kets, times).reshape(-1, 8, 8)
    values = np.reshape([qutip.wigner(qutip.Qobj(state), axis, axis) for state in outputs], (4, 3, 36))
    shifts = [qutip.displace(60, (x + 1j * y) / 2**0.5).full()[:8] for y in axis for x in axis]
    design = qs.GridDesign(kets, [shift * (-1.0) ** np.arange(60) @ shift.conj().T for shift in shifts])
    data = qs.Dataset(design, rng.normal(values, 1e-3), sigma=1e-3, times=times)
    fit = qs.recover(data, terms=cavity.terms, jumps=cavity.jumps)
    assert fit.ok and abs(systems.scores(fit, cavity.values)).max() < 4 and "contrast 0.31" in str(fit)


@pytest.mark.slow
def test_the_bars_allow_for_a_contrast_too_weak_to_keep():
    times, scores = np.linspace(0, 20, 21), []
    design = qs.GridDesign([[0, 1, 0]], [np.diag([0.0, 1, 0])])
    for rng in map(np.random.default_rng, range(30)):
        values = rng.normal(0.99 * np.exp(-times / 20), 0.01)[:, None, None]
        fit = qs.recover(
            qs.Dataset(design, values, sigma=0.01, times=times), terms=[], jumps={"a": systems.lowering(3)}
        )
        scores.append((fit.coefficients["a"] - 0.05) / fit.standard_errors["a"])
    assert np.sqrt(np.mean(np.square(scores))) < 1.3


@pytest.mark.filterwarnings("ignore::qsuper.FitWarning")
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_a_blockade_faster_than_the_times(seed):
    rng, times = np.random.default_rng(seed), np.linspace(0, 2, 41)
    atoms = rydberg_atoms(rng, 4)._replace(times=times, noise=0)
    chances = atoms.measured(rng)[:, 0].clip(0) @ ref.tensor(4 * [np.array([[0.99, 0.01], [0.025, 0.975]])])
    data = qs.Dataset(qs.CountsDesign(["Z+ Z+ Z+ Z+"], ["ZZZZ"]), rng.multinomial(300, chances)[:, None], times=times)
    truth = {name: atoms.values[name] for name in atoms.terms}
    guided, free = (qs.recover(data, terms=atoms.terms, guess=guess) for guess in (truth, None))
    assert guided.ok and worst_score(guided, truth) < 4
    assert not free.ok or worst_score(free, truth) < 4


def test_a_qubit_that_never_decays():
    data = qs.Dataset(qs.CountsDesign(["Z-", "Z+"], ["Z", "Z"]), [[[0, 500], [500, 0]]] * 4, times=[1, 2, 5, 10])
    with pytest.warns(qs.FitWarning, match="cannot see Z"):
        assert qs.recover(data, terms=["Z"]).coefficients["decay 0"] < 1e-4


def test_a_chain_that_rests_in_one_stays_in_a_small_space(rng, monkeypatch):
    lowers = [ref.on_site(qutip.sigmam().full(), qubit, 6) for qubit in range(6)]
    terms = {f"g{q}": lowers[q].T @ lowers[q + 1] + lowers[q + 1].T @ lowers[q] for q in range(5)}
    jumps = {f"heating {q}": lower for q, lower in enumerate(lowers)}
    chain = systems.System(
        terms, jumps, dict(zip(terms, rng.uniform(2, 3, 5), strict=True)) | dict.fromkeys(jumps, 0.03)
    )
    design, times = qs.GridDesign(np.eye(64)[[31]], [systems.label(6, "Z", q) for q in range(6)]), np.linspace(0, 5, 51)
    values = rng.normal(chain.series(design.states, design.observables, times), 0.01)
    sizes, apply = [], flow.Flow.apply
    monkeypatch.setattr(scan.Flow, "apply", lambda self, x: sizes.append(self._space.size) or apply(self, x))
    fit = qs.recover(qs.Dataset(design, values, sigma=0.01, times=times), terms=terms)
    assert fit.ok and worst_score(fit, chain.values) < 4 and fit.coefficients["decay 0"] == 0
    assert np.quantile(sizes, 0.9) < 40


def test_the_advice_on_a_missing_jump_can_be_followed(rng):
    chain = systems.spin_chain(rng, 2)
    chain = chain._replace(jumps=chain.jumps | {"flip": ref.on_site(ref.X, 1, 2)}, values=chain.values | {"flip": 0.02})
    design, times = qs.BlockwiseDesign.random(4, rank=3, seed=0), [0.3, 1, 2]
    values = rng.normal(chain.series(np.asarray(design.states), design.observables, times), 1e-3)
    data = qs.Dataset(design, values, sigma=1e-3, times=times)
    with pytest.warns(qs.FitWarning, match="guess={'dephasing about X 1': 0}"):
        qs.recover(data, terms=chain.terms)
    assert qs.recover(data, terms=chain.terms, guess={"dephasing about X 1": 0}).ok


def test_the_budget_speaks_of_each_subsystem():
    lowers = [qutip.expand_operator(qutip.destroy(size), dims=[3, 4], targets=site) for site, size in enumerate([3, 4])]
    budget = qs.error_budget(
        qs.Superoperator.from_lindblad(lowers[0].dag() * lowers[0], [0.5 * lowers[0], 0.2 * lowers[1]])
    )
    assert budget.t1 == pytest.approx([4, 25]) and budget.t2 == pytest.approx([8, 50])
    assert "T1 of subsystem 1" in str(budget) and "level 1,0" in str(budget)


def test_memory_follows_the_data_and_curves_show_them(rng):
    times = np.linspace(0, 50, 4000)
    values = rng.normal((np.array([np.cos(times), np.sin(times)]) * np.exp(-times / 30)).T[:, None], 0.01)
    data = qs.Dataset(qs.GridDesign(["X+"], ["X", "Y"]), values, sigma=0.01, times=times)
    tracemalloc.start()
    fit = qs.recover(data, terms=["Z"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.ok and peak < 60 * 2**20
    panel = qs.plot.curves(fit, data, ax=Figure().subplots()).child_axes[0]
    assert panel.get_xscale() == "linear" and panel.containers[0].has_yerr


@pytest.mark.slow
def test_a_cat_on_hardware(hardware_data):
    """The owners of the data give a coupling of 0.8646 MHz."""
    times, *photons = np.loadtxt(hardware_data / "cat_deflation" / "photons.csv", delimiter=",", skiprows=1).T
    a, b = qutip.destroy(12) & qutip.qeye(5), qutip.qeye(12) & qutip.destroy(5)
    design = qs.GridDesign([qutip.coherent(12, run[0] ** 0.5) & qutip.basis(5) for run in photons], [a.dag() * a])
    data, pairs = qs.Dataset(design, np.transpose(photons)[:, :, None], times=times), a * a * b.dag()
    with warnings.catch_warnings(action="ignore", category=qs.FitWarning):
        fit = qs.recover(
            data, terms={"g2": pairs + pairs.dag()}, jumps={"buffer": b}, fixed={"buffer": 2 * np.pi * 2.6}
        )
    assert abs(fit.coefficients["g2"]) / 2 / np.pi == pytest.approx(0.8646, rel=0.04)


def t1_scan(seed, final, contrast, offset, **options):
    times = np.linspace(0, 30, 41)
    values = np.random.default_rng(seed).normal(final - (1 + final) * np.exp(-0.1 * times), 0.01)
    data = qs.Dataset(qs.GridDesign(["Z-"], ["Z"]), (contrast * values + offset)[:, None, None], times=times)
    return qs.recover(data, terms=[], **options)


@pytest.mark.thinned
@pytest.mark.parametrize("seed", range(8))
def test_heating_and_a_detector_that_look_alike(seed):
    warm, raw, known = (
        t1_scan(seed, 0.6, 1, 0),
        t1_scan(seed, 1, 0.45, 0.5),
        t1_scan(seed, 0.6, 1, 0, fixed={"heating 0": 0.02}),
    )
    assert worst_score(warm, {"decay 0": 0.08}) < 4 and qs.error_budget(warm).standard_errors.t1[0] < 0.3
    assert raw.coefficients["decay 0"] == pytest.approx(0.1, rel=0.05) and "heating 0" not in raw.coefficients
    assert known.ok and worst_score(known, {"decay 0": 0.08}) < 4
