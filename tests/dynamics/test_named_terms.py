"""Lindbladians in the physicist's own terms, from derivatives."""

import re

import numpy as np
import pytest
import qutip
import reference as ref
import scipy.sparse
import systems
from matplotlib.figure import Figure
from qiskit.quantum_info import Operator, SparsePauliOp

import qsuper as qs
from qsuper._maps.operators import largest_products, sparse_operator
from qsuper._noise.terms import Term, overlaps


def derivatives(rng, system, noise, stated=True, **plan):
    design = qs.BlockwiseDesign.random(len(next(iter(system.terms.values()))), rank=4, seed=rng, **plan)
    values = system.slopes(design.states, design.observables)
    return qs.Dataset(design, values + noise * rng.standard_normal(values.shape), sigma=noise if stated else None)


def reopened(tmp_path, value):
    qs.save(tmp_path / "kept.npz", value)
    return qs.load(tmp_path / "kept.npz")


@pytest.mark.thinned
@pytest.mark.parametrize(("qubits", "stated"), [(2, True), (4, False), (6, True), (6, False)])
def test_local_noise_is_reported_as_each_qubits_rates(rng, tmp_path, qubits, stated):
    chain = systems.spin_chain(rng, qubits)
    fit = qs.recover(derivatives(rng, chain, 1e-3, stated), kind="lindbladian")
    assert fit.ok and fit.core.rank == 2 and list(fit.coefficients) == list(chain.jumps)
    assert abs(systems.scores(fit, chain.values)).max() < 4 and fit.standard_errors["decay 0"] < 1e-3
    loaded = reopened(tmp_path, fit)
    assert str(loaded) == str(fit) and "dephasing 1" in str(fit) and np.array_equal(loaded.covariance, fit.covariance)


@pytest.mark.slow
@pytest.mark.parametrize("qubits", [2, 6])
def test_the_error_bars_of_named_terms_are_true(rng, qubits):
    scores = []
    for _ in range(12 // qubits):
        chain = systems.spin_chain(rng, qubits)
        fit = qs.recover(derivatives(rng, chain, 1e-3), terms=list(chain.terms))
        assert fit.ok and fit.kind == "lindbladian" and list(fit.coefficients) == list(chain.values)
        assert np.allclose(fit.covariance.diagonal() ** 0.5, list(fit.standard_errors.values()))
        scores += list(systems.scores(fit, chain.values))
    assert 0.75 < np.mean(np.square(scores)) ** 0.5 < 1.3


@pytest.mark.thinned
@pytest.mark.parametrize("qubits", [3, 6])
def test_the_jump_that_a_model_lacks_is_found_and_then_named(rng, tmp_path, qubits):
    known = systems.spin_chain(rng, qubits)
    chain = systems.with_shared_decay(known)
    data = derivatives(rng, chain, 1e-3)
    with pytest.warns(qs.FitWarning, match=r"missing_terms.*fit.core.to_lindblad"):
        qs.recover(data, terms=known.terms, jumps=known.jumps)

    fit = reopened(tmp_path, qs.recover(data, jumps=known.jumps))
    (found,) = fit.core.to_lindblad()[1]
    truth = 0.03**0.5 * chain.jumps["together"]
    assert fit.ok and abs(systems.scores(fit, chain.values)).max() < 4
    assert qs.frobenius_error(qs.Superoperator([found]), qs.Superoperator([truth])) < 0.05
    shown = [tick.get_text() for tick in qs.plot.jump(fit, ax=Figure().subplots()).get_yticklabels()]
    assert {name.replace("I", "") for name in shown[:qubits]} == {"-"}

    named = reopened(tmp_path, qs.recover(data, terms=chain.terms, jumps=chain.jumps))
    assert named.ok and abs(systems.scores(named, chain.values)).max() < 4
    assert len(qs.plot.coefficients(named, ax=Figure().subplots()).child_axes) == 2
    assert qs.frobenius_error(named.superoperator, fit.superoperator) < 2 * fit.error


def test_a_missing_term_of_h_is_named(rng):
    chain = systems.spin_chain(rng, 4)
    with pytest.warns(qs.FitWarning, match="Adding 'IYYI'"):
        qs.recover(derivatives(rng, chain, 1e-3), terms=[label for label in chain.terms if label != "IYYI"])


def test_default_jumps_follow_the_subsystems_of_a_qobj(rng, tmp_path):
    lower, a = qutip.destroy(2) & qutip.qeye(4), qutip.qeye(2) & qutip.destroy(4)
    terms = {"qubit": lower.dag() * lower, "g": a.dag() * lower + lower.dag() * a}
    jumps = {
        "decay 0": lower,
        "dephasing 0": 2**0.5 * terms["qubit"],
        "decay 1": a,
        "dephasing 1": 2**0.5 * a.dag() * a,
    }
    jumps["heating 1"] = a.dag()
    values = dict(zip(terms | jumps, [0.6, 0.4, 0.04, 0.01, 0.02, 0.003, 0.005], strict=True))
    system = systems.System(*({name: one.full() for name, one in side.items()} for side in (terms, jumps)), values)
    data = derivatives(rng, system, 1e-3, dims=(2, 4))
    fit = reopened(tmp_path, qs.recover(data, terms=terms))
    assert fit.ok and abs(systems.scores(fit, values | {"heating 0": 0})).max() < 4
    assert fit.superoperator.dims == data.design.dims == (2, 4)
    collapse = [values[name] ** 0.5 * jump for name, jump in jumps.items()]
    truth = qs.Superoperator.from_qutip(qutip.liouvillian(0.6 * terms["qubit"] + 0.4 * terms["g"], collapse))
    assert 0.3 < qs.frobenius_error(fit.superoperator, truth) / fit.error < 2.5
    interval = qs.bootstrap(data, fit, lambda generator: generator.to_lindblad()[0][1, 4].real, samples=12)
    assert 0.4 < interval.standard_error / fit.standard_errors["g"] < 2


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_units_of_operators_do_not_matter(rng, unit):
    cavity = systems.kerr_cavity(6)
    data = derivatives(rng, cavity, 1e-3)
    plain = qs.recover(data, terms=cavity.terms, jumps=cavity.jumps)
    terms = cavity.terms | {"kerr": unit * cavity.terms["kerr"]}
    scaled = qs.recover(data, terms=terms, jumps=cavity.jumps | {"loss": unit**0.5 * cavity.jumps["loss"]})
    for name in ("kerr", "loss"):
        assert scaled.ok and scaled.coefficients[name] * unit == pytest.approx(plain.coefficients[name], rel=1e-4)
        assert scaled.standard_errors[name] * unit == pytest.approx(plain.standard_errors[name], rel=1e-2)


def test_two_terms_that_the_data_cannot_tell_apart_are_named(rng):
    cavity = systems.kerr_cavity(6)
    terms = cavity.terms | {"shift": 3 * cavity.terms["detuning"] + np.eye(6)}
    with pytest.warns(qs.FitWarning, match="detuning, shift, or cannot tell them apart"):
        fit = qs.recover(derivatives(rng, cavity, 1e-3), terms=terms, jumps=cavity.jumps)
    assert fit.standard_errors["shift"] == np.inf and fit.standard_errors["kerr"] < 1e-3


def test_noise_in_a_free_jump_is_no_decay(rng):
    chain = systems.spin_chain(rng, 6, 1, ["decay 0", "dephasing 5"])
    data = derivatives(rng, chain, 0.05)
    for options in ({}, {"rank": 4, "floor": False}):
        budget = qs.error_budget(qs.recover(data, kind="lindbladian", **options))
        assert (budget.standard_errors.t1[1:] >= budget.t1[1:] / 4).all() and abs(
            budget.t1[0] * chain.values["decay 0"] - 1
        ) < 0.3


def test_rates_that_the_core_holds_are_not_listed_as_zero(rng):
    fit = qs.recover(derivatives(rng, systems.spin_chain(rng, 2, noisy=["decay 0"]), 1e-4), kind="lindbladian", rank=3)
    assert fit.ok and not fit.coefficients and np.isfinite(qs.error_budget(fit).t1[0])


def test_a_bound_on_t1_comes_from_its_own_standard_error(rng):
    chain = systems.spin_chain(rng, 6, 1e-4, ["decay 0"])
    printed = str(qs.error_budget(qs.recover(derivatives(rng, chain, 0.03), kind="lindbladian")))
    assert 100 < float(re.search(r"T1 of qubit 0\s+above ([\d.e+]+)", printed)[1]) < 1 / chain.values["decay 0"]


def test_a_stated_sigma_outranks_the_cut_off(rng):
    cavity = systems.kerr_cavity(8)
    good = cavity._replace(values=cavity.values | {"loss": 1e-8, "pair loss": 0})
    jumps = qs.recover(derivatives(rng, good, 1e-11), kind="lindbladian").superoperator.to_lindblad()[1]
    assert np.linalg.norm(jumps) ** 2 == pytest.approx(28e-8, rel=0.05)


def test_every_form_of_an_operator():
    matrix = np.kron(ref.X, ref.Y)
    forms = "XY", matrix, scipy.sparse.coo_matrix(matrix), qutip.Qobj(matrix), SparsePauliOp("XY"), Operator(matrix)
    for form in forms:
        assert np.array_equal(sparse_operator("term", form).toarray(), matrix)
    assert largest_products(np.kron(ref.LOWER, ref.Z) + 3 * np.kron(ref.EYE, ref.LOWER.T), 2) == {"I+": 3, "-Z": 1}


def test_the_overlaps_of_terms_are_those_of_their_matrices(rng):
    hamiltonians, jumps = ref.random_hermitians(rng, 2, 3), ref.normal(rng, 2, 3, 3)
    maps = [qs.Superoperator.from_lindblad(h) for h in hamiltonians]
    maps += [qs.Superoperator.from_lindblad(np.zeros((3, 3)), [jump]) for jump in jumps]
    terms = [Term("", scipy.sparse.csr_array(one), k > 1) for k, one in enumerate([*hamiltonians, *jumps])]
    rows = np.array([one.to_super().ravel() for one in maps])
    assert np.allclose(overlaps(terms), (rows.conj() @ rows.T).real)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": {"drive": ref.LOWER}}, "'drive'.*Hermitian"),
        ({"jumps": {"loss": np.eye(3)[::-1]}}, "'loss'.*dimension, 2"),
        ({"jumps": {"loss": [[0, np.nan], [0, 0]]}}, "'loss'.*finite"),
        ({"terms": {"drive": np.zeros((2, 2))}}, "'drive'.*zero"),
        ({"terms": {"drive": "I"}}, "'drive'.*identity"),
        ({"terms": {"x": "X"}, "jumps": {"x": "Z"}}, "'x' is used twice"),
        ({"terms": {"decay 0": "X"}}, "'decay 0' is used twice"),
        ({"terms": ["Z"], "guess": {"drive": 1}}, "'drive'.*no term"),
        ({"terms": ["Z"], "guess": {"decay 0": -1}}, "at least 0"),
        ({"jumps": {"loss": ref.LOWER}, "guess": {"loss": 1}, "kind": "lindbladian"}, "guess needs terms"),
        ({"jumps": {}, "floor": True, "kind": "lindbladian"}, "Leave floor"),
        ({"terms": [ref.Z]}, "dictionary"),
        ({"jumps": [ref.LOWER]}, "dictionary"),
        ({"jumps": {"loss": qutip.basis(2, 0)}}, "'loss'.*operator"),
        ({"terms": ["Z"], "kind": "channel"}, "kind must be 'lindbladian'"),
    ],
)
def test_bad_input_names_the_term(rng, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qs.recover(derivatives(rng, systems.spin_chain(rng, 1), 1e-3), **options)
