"""Noisy circuits of five qubits and more, on a bench that the fit must learn."""

import hardware
import numpy as np
import pytest
import reference as ref

import qsuper as qs


def calibrated(rng, halves, shots, **noise):
    dim = 2 ** sum(halves)
    design = qs.CountsDesign.random(dim, rank=2, seed=rng)
    plan = qs.CountsDesign.for_calibration(dim)
    counts, bare, target, infidelity = hardware.side_by_side(rng, halves, design, plan, shots, **noise)
    return qs.Dataset(design, counts, calibration=qs.Dataset(plan, bare)), target, infidelity


@pytest.mark.slow
@pytest.mark.parametrize(("halves", "shots", "flip"), [((2, 3), 250, 0), ((3, 3), 250, 0), ((3, 3), 4000, 0.005)])
def test_the_default_fit_keeps_the_floor_and_its_error_bar_holds(rng, tmp_path, halves, shots, flip):
    for _ in range(3):
        data, target, infidelity = calibrated(rng, halves, shots, strength=0.012, flip=flip)
        fit = qs.recover(data)
        budget = qs.error_budget(fit, target)
        assert fit.ok and fit.core.rank == 1 and fit.floor is not None
        assert abs(budget.infidelity - infidelity) < 3.5 * budget.standard_errors.infidelity < infidelity
    qs.save(tmp_path / "fit.npz", fit)
    assert str(qs.error_budget(qs.load(tmp_path / "fit.npz"), target)) == str(budget)


def test_noise_in_a_large_core_does_not_hide_the_floor(rng):
    """With 200 shots, the core's noise blurs the outcomes nearly as much as the floor does."""
    design = qs.CountsDesign.random(64, rank=2, seed=0)
    plan = qs.CountsDesign.for_calibration(64)
    gate = ref.random_unitary(rng, 64)
    errors = [ref.on_site(pauli, qubit, 6) @ gate for qubit in range(6) for pauli in (ref.X, ref.Y, ref.Z)]
    truth = qs.Superoperator([gate, *errors], [0.964] + [0.002] * 18)
    readout = hardware.misreading(rng, 6)
    counts = qs.simulate(truth, qs.CountsDesign(design.preparations, design.bases, readout=readout), shots=200, seed=0)
    bare = qs.simulate(np.eye(64), qs.CountsDesign(plan.preparations, plan.bases, readout=readout), shots=10**5, seed=0)
    fit = qs.recover(qs.Dataset(design, counts.values, calibration=qs.Dataset(plan, bare.values)))
    assert qs.error_budget(fit, gate).incoherent == pytest.approx(0.036, abs=0.008)


@pytest.mark.thinned
@pytest.mark.parametrize("rank", [1, 2])
def test_a_map_of_exactly_low_rank_keeps_that_rank_on_a_learnt_bench(rng, rank):
    gate = ref.random_unitary(rng, 32)
    operators = [gate, ref.on_site(ref.X, 0, 5) @ ref.on_site(ref.Y, 2, 5) @ gate @ ref.on_site(ref.Z, 3, 5)][:rank]
    matrix = sum(w * np.kron(one, one.conj()) for w, one in zip([[1], [0.8, 0.2]][rank - 1], operators, strict=True))
    design = qs.CountsDesign.random(32, rank=2, seed=0)
    plan = qs.CountsDesign.for_calibration(32)
    bench = hardware.Bench(rng, 5, flip=0.005)
    bare = qs.Dataset(plan, bench.run(rng, None, plan, 2000))
    fit = qs.recover(qs.Dataset(design, bench.run(rng, matrix, design, 2000), calibration=bare))
    assert fit.ok and fit.rank == rank


@pytest.mark.parametrize("seed", range(6))
def test_a_readout_that_errs_only_one_way_is_an_ordinary_optimum(seed):
    rng = np.random.default_rng(seed)
    matrix, target = hardware.noisy_gate(rng, 2, gate=np.diag([1, 1, 1, -1]))
    bench = hardware.Bench(rng, 2)
    bench.readout = np.kron([[1, 0.02], [0, 0.98]], [[1, 0.03], [0, 0.97]])
    design = qs.CountsDesign.random(4, rank=4, seed=rng)
    plan = qs.CountsDesign.for_calibration(4)
    bare = qs.Dataset(plan, bench.run(rng, None, plan, 300))
    fit = qs.recover(qs.Dataset(design, bench.run(rng, matrix, design, 300), calibration=bare))
    budget = qs.error_budget(fit, target)
    assert (
        fit.ok and abs(budget.infidelity - hardware.infidelity(matrix, target)) < 4 * budget.standard_errors.infidelity
    )


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.slow
def test_precise_blockwise_values_stop_at_the_sea_of_weak_operators(rng, stated):
    matrix, _ = hardware.noisy_gate(rng, 5, strength=0.002, layers=2)
    design = qs.BlockwiseDesign.random(32, rank=3, seed=0)
    outputs = hardware.applied(matrix, ref.projectors(design.states))
    values = np.einsum("sij,mji->sm", outputs, ref.paulis(design.observables)).real
    values += 1e-5 * rng.standard_normal(values.shape)
    fit = qs.recover(qs.Dataset(design, values, sigma=1e-5 if stated else None), kind="channel")
    truth = hardware.choi(matrix)
    error = np.linalg.norm(fit.superoperator.to_choi() - truth) / np.linalg.norm(truth)
    assert fit.ok and [warning.code for warning in fit.warnings] == ["weak_operators"]
    assert 0.5 < error / fit.error < 2


def test_a_budget_tells_of_its_fit():
    truth = qs.Superoperator([np.eye(4), *ref.paulis(["XI", "ZZ"])], [0.9, 0.05, 0.05])
    data = qs.simulate(truth, qs.BlockwiseDesign.random(4, rank=3, seed=0), noise=1e-4, seed=0)
    with pytest.warns(qs.FitWarning):
        printed = str(qs.error_budget(qs.recover(data, rank=2, kind="channel")))
    assert "NOT OK" in printed and "rank_too_low" in printed and "bench" not in printed
    counts = qs.simulate(truth, qs.CountsDesign.random(4, rank=3, seed=0), shots=1000, seed=0)
    assert "infidelity includes the bench" in str(qs.error_budget(qs.recover(counts)))
