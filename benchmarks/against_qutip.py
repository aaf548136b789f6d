"""Race fits with named terms against least squares around QuTiP's solver, and around dynamiqs if that is installed.

qsuper gets no guess. The peers start 3% from the truth, with sparse operators and tolerances that just suit the noise.
"""

import argparse
import importlib.util
import time

import numpy as np
import qutip
import scipy.optimize
import scipy.sparse

import qsuper as qs
from benchmarks.common import table
from benchmarks.open_systems import hopping_chain, kerr_cavity, qubit_in_cavity

SYSTEMS = {"kerr": kerr_cavity, "jaynes-cummings": qubit_in_cavity, "hopping": hopping_chain}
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
    data = qs.Dataset(qs.GridDesign(system.kets, system.observables), values, sigma=system.noise, times=system.times)
    qs.recover(data, terms=system.terms, jumps=system.jumps)  # loads the modules that a fit imports on use
    fit, seconds = timed(lambda: qs.recover(data, terms=system.terms, jumps=system.jumps))
    return [fit.coefficients[name] for name in system.values], seconds


def by_qutip(system, values):
    terms = [qutip.Qobj(scipy.sparse.csr_matrix(term)) for term in system.terms.values()]
    jumps = [qutip.Qobj(scipy.sparse.csr_matrix(jump)) for jump in system.jumps.values()]
    parts = [qutip.liouvillian(term) for term in terms] + [qutip.lindblad_dissipator(jump) for jump in jumps]
    states = [qutip.Qobj(np.outer(ket, ket.conj())) for ket in system.kets]
    columns = system.observables.reshape(len(system.observables), -1).conj().T
    moments = np.unique(np.r_[0, system.times])

    def residual(theta):
        solver = qutip.MESolver(sum(value * part for value, part in zip(theta, parts, strict=True)), options=TOLERANCES)
        runs = [solver.run(state, moments).states[-len(system.times) :] for state in states]
        outputs = np.array([[state.full().ravel() for state in run] for run in runs])
        return ((outputs.swapaxes(0, 1) @ columns).real - values).ravel()

    residual(list(system.values.values()))  # loads what the solver imports on use
    return timed(lambda: least_squares(system, residual, diff_step=1e-3))


def by_dynamiqs(system, values):
    """The Jacobian is by forward differentiation. The time to compile is left out."""
    import dynamiqs as dq
    import jax

    def sparse(operator):
        return dq.asqarray(scipy.sparse.csr_array(operator).toarray(), layout=dq.dia)

    terms = [sparse(term) for term in system.terms.values()]
    jumps = [sparse(jump) for jump in system.jumps.values()]

    def residual(theta):
        hamiltonian = sum((theta[place] * term for place, term in enumerate(terms[1:], 1)), theta[0] * terms[0])
        scaled = [theta[place] ** 0.5 * jump for place, jump in enumerate(jumps, len(terms))]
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
        outputs = jax.numpy.einsum("mij,stji->tsm", system.observables, result.states.to_jax())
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
