"""A shortcut may change the time, never the answer. Each case lies just on one side of some shortcut's gate."""

import numpy as np
import pytest
import reference as ref
import systems
from scipy.linalg import expm

import qsuper as qs
from qsuper._support import shortcuts


def noisy(rng, design, exact, sigma, **more):
    return qs.Dataset(design, rng.normal(exact, sigma), sigma=sigma, **more)


def channel(rng, dim):
    return qs.simulate(
        qs.random_channel(dim, 3, seed=rng), qs.BlockwiseDesign.random(dim, rank=3, seed=rng), noise=1e-4, seed=rng
    )


def flipping_gate(rng, dim, flip=0.002):
    """A stray ZZ rotation, after which the first qubit may flip."""
    qubits = dim.bit_length() - 1
    stray = expm(-0.02j * ref.paulis([systems.label(qubits, "ZZ", 0)])[0])
    return qs.Superoperator([stray, ref.on_site(ref.X, 0, qubits) @ stray], [1 - flip, flip])


def weak_flips(rng, dim):
    return qs.simulate(flipping_gate(rng, dim), qs.BlockwiseDesign.random(dim, rank=2, seed=rng), noise=2e-3, seed=rng)


def idle_counts(rng, dim, flip=0.002):
    return qs.simulate(
        flipping_gate(rng, dim, flip), qs.CountsDesign.random(dim, rank=2, seed=rng), shots=1000, seed=rng
    )


def flipping_chain(rng, dim):
    qubits = dim.bit_length() - 1
    chain = systems.spin_chain(rng, qubits)
    flips = {"dephasing about X 0": ref.on_site(ref.X / 2**0.5, 0, qubits)}
    return systems.System(chain.terms, chain.jumps | flips, chain.values | dict.fromkeys(flips, 0.004))


def chain_slopes(rng, dim):
    design = qs.BlockwiseDesign.random(dim, rank=3, seed=rng)
    return noisy(rng, design, flipping_chain(rng, dim).slopes(design.states, design.observables), 1e-3)


def chain_series(rng, dim, chain=None):
    design = qs.BlockwiseDesign.random(dim, rank=3, seed=rng)
    exact = (chain or flipping_chain(rng, dim)).series(design.states, design.observables, [0.1, 0.4, 1])
    return noisy(rng, design, exact, 2e-3, times=[0.1, 0.4, 1])


def short_series(rng, dim):
    design = qs.BlockwiseDesign.random(dim, rank=3, seed=rng)
    return qs.simulate(qs.random_lindbladian(dim, 3, seed=rng), design, times=[0.02, 0.05, 0.1], noise=1e-4, seed=rng)


CASES = [
    *((make, "channel", dim) for make in (channel, weak_flips) for dim in (8, 32, 64)),
    *((idle_counts, "channel", dim) for dim in (16, 32, 64)),
    *((chain_slopes, "lindbladian", dim) for dim in (8, 32)),
    *((make, "lindbladian", dim) for make in (chain_series, short_series) for dim in (8, 16)),
    *(pytest.param(make, "lindbladian", 32, marks=pytest.mark.slow) for make in (chain_series, short_series)),
    pytest.param(chain_slopes, "lindbladian", 64, marks=pytest.mark.slow),
]


@pytest.mark.thinned
@pytest.mark.parametrize(("make", "kind", "dim"), CASES)
def test_the_long_way_gives_the_same_answer(rng, make, kind, dim):
    data = make(rng, dim)
    quick = qs.recover(data, kind=kind)
    with shortcuts.switched_off():
        slow = qs.recover(data, kind=kind)
    assert quick.core.rank == slow.core.rank and (quick.floor is None) == (slow.floor is None)
    assert [one.code for one in quick.warnings] == [one.code for one in slow.warnings]
    assert quick.error == pytest.approx(slow.error, rel=0.15)
    assert qs.frobenius_error(quick.superoperator, slow.superoperator) < 0.5 * slow.error
    assert quick.coefficients.keys() == slow.coefficients.keys()
    for name, value in slow.coefficients.items():
        assert quick.coefficients[name] == pytest.approx(value, abs=0.6 * slow.standard_errors[name])
        assert quick.standard_errors[name] == pytest.approx(slow.standard_errors[name], rel=0.25)


def test_the_switch_shuts_the_gates():
    with shortcuts.switched_off():
        assert not shortcuts.single_pays(1024) and not shortcuts.single_suffices(1.0)
    assert shortcuts.single_pays(1024) and shortcuts.single_suffices(1.0)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))])
def test_the_linear_model_of_a_series_invents_no_floor(seed):
    assert qs.recover(short_series(np.random.default_rng(seed), 32)).rank == 3


@pytest.mark.parametrize("dim", [8, 32, pytest.param(64, marks=pytest.mark.slow)])
def test_a_spin_that_also_flips_gets_that_one_term(rng, dim):
    chain = flipping_chain(rng, dim)
    fit = qs.recover(chain_series(rng, dim, chain))
    assert fit.ok and fit.coefficients["dephasing about X 0"] == pytest.approx(
        0.004, abs=4 * fit.standard_errors["dephasing about X 0"]
    )
    for name in chain.jumps:
        assert abs(fit.coefficients[name] - chain.values[name]) < 4 * fit.standard_errors[name] < 0.008


def test_rare_flips_in_an_idle_gate_do_not_pass_for_a_rotation(rng):
    budget = qs.error_budget(qs.recover(idle_counts(rng, 64, flip=0.01)), np.eye(64))
    assert budget.pauli["XIIIII"] == pytest.approx(0.01, rel=0.15) and abs(budget.hamiltonian["XIIIII"]) < 0.003


@pytest.mark.slow
def test_the_crosstalk_of_a_nearly_perfect_gate_is_not_read_too_low(rng):
    budgets = [qs.error_budget(qs.recover(idle_counts(rng, 64)), np.eye(64)) for _ in range(3)]
    assert np.mean([budget.hamiltonian["ZZIIII"] for budget in budgets]) == pytest.approx(0.02, abs=0.0015)
