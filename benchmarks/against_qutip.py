"""Race fits with named terms against least squares around QuTiP's solver, and around dynamiqs if that is installed.

The peers start 3% from the truth, with sparse operators and tolerances that just suit the noise. qsuper gets that
guess only for the Rydberg atoms, whose blockade has many optima.
"""

import argparse
import importlib.util
import time
from functools import partial

import numpy as np
import qutip
import scipy.optimize
import scipy.sparse

import qsuper as qs
from benchmarks.common import table
from benchmarks.open_systems import hopping_chain, ion_chain, kerr_cavity, qubit_in_cavity, rydberg_atoms

SYSTEMS = {"kerr": kerr_cavity, "jaynes-cummings": qubit_in_cavity, "hopping": hopping_chain}
SYSTEMS |= {"rydberg": rydberg_atoms, "ions": ion_chain}
TOLERANCES = {"rtol": 1e-5, "atol": 1e-7}


def timed(job):
    """Return what the job returns, and its seconds."""
    began = time.perf_counter()
    return job(), time.perf_counter() - began


def least_squares(system, residual, **options):
    start = 1.03 * np.array(list(system.values.values()))
    lowest = [-np.inf] * len(system.terms) + [0] * len(system.jumps)
    return scipy.optimize.least_squares(residual, start, bounds=(lowest, np.inf), x_scale="jac", ftol=1e-4, **options).x


def by_qsuper(system, values):
    """Each fitter returns the coefficients and rates in the order of `system.values`, and its seconds."""
    guess = {name: 1.03 * value for name, value in system.values.items()} if "blockade" in system.terms else None
    job = partial(qs.recover, system.dataset(values), terms=system.terms, jumps=system.jumps, guess=guess)
    job()  # loads the modules that a fit imports on use
    fit, seconds = timed(job)
    return [fit.coefficients[name] for name in system.values], seconds


def by_qutip(system, values):
    terms = [qutip.Qobj(scipy.sparse.csr_matrix(term)) for term in system.terms.values()]
    parts = [qutip.liouvillian(term) for term in terms]
    for name in system.jumps:
        own = [scipy.sparse.csr_matrix(jump) for owner, jump in system.each_jump() if owner == name]
        parts.append(sum(qutip.lindblad_dissipator(qutip.Qobj(jump)) for jump in own))
    states = [qutip.Qobj(np.outer(ket, ket.conj())) for ket in system.kets]
    rows = system.rows()
    rows = rows.toarray() if rows.nnz > 0.1 * np.prod(rows.shape) else rows
    moments = np.unique(np.r_[0, system.times])

    def residual(theta):
        solver = qutip.MESolver(sum(value * part for value, part in zip(theta, parts, strict=True)), options=TOLERANCES)
        runs = [solver.run(state, moments).states[-len(system.times) :] for state in states]
        outputs = np.array([[state.full().ravel() for state in run] for run in runs])
        return (rows @ outputs.swapaxes(0, 1).reshape(-1, rows.shape[1]).T).real.T.ravel() - values.ravel()

    residual(list(system.values.values()))  # loads what the solver imports on use
    return timed(lambda: least_squares(system, residual, diff_step=1e-3))


def by_dynamiqs(system, values):
    """The Jacobian is by forward differentiation. The time to compile is left out."""
    import dynamiqs as dq
    import jax

    def sparse(operator):
        return dq.asqarray(scipy.sparse.csr_array(operator).toarray(), layout=dq.dia)

    terms = [sparse(term) for term in system.terms.values()]
    jumps = [(list(system.values).index(name), sparse(jump)) for name, jump in system.each_jump()]
    observables = np.array([one.toarray() for one in system.sparse_observables()])

    def residual(theta):
        hamiltonian = sum((theta[place] * term for place, term in enumerate(terms[1:], 1)), theta[0] * terms[0])
        scaled = [theta[place] ** 0.5 * jump for place, jump in jumps]
        result = dq.mesolve(
            hamiltonian,
            scaled,
            system.kets[:, :, None].astype(complex),
            system.times,
            method=dq.method.Tsit5(**TOLERANCES),
            gradient=dq.gradient.Forward(),
            t0=0.0,
            progress_meter=False,
        )
        outputs = jax.numpy.einsum("mij,stji->tsm", observables, result.states.to_jax())
        return (outputs.real - values).ravel()

    compiled, slopes = jax.jit(residual), jax.jit(jax.jacfwd(residual))
    truth = np.array(list(system.values.values()))
    jax.block_until_ready([compiled(truth), slopes(truth)])
    return timed(
        lambda: least_squares(system, lambda x: np.array(compiled(x), float), jac=lambda x: np.array(slopes(x), float))
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    fitters = {"qsuper": by_qsuper, "QuTiP": by_qutip}
    if importlib.util.find_spec("dynamiqs"):
        fitters["dynamiqs"] = by_dynamiqs
    rows = []
    for name in parser.parse_args().systems:
        rng = np.random.default_rng(0)
        system = SYSTEMS[name](rng)
        values = system.measured(rng)
        truth = np.array(list(system.values.values()))[: len(system.terms)]
        for fitter, fit in fitters.items():
            found, seconds = fit(system, values)
            error = abs(np.abs(found[: len(truth)]) / abs(truth) - 1).max()
            rows.append([name, system.kets.shape[1], fitter, f"{seconds:.2g}", f"{error:.1e}"])
    print(table(["system", "N", "fitter", "seconds", "worst error of a term's size"], rows))


if __name__ == "__main__":
    main()
