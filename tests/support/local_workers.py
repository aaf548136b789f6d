"""The life of forked workers, as a script with no main guard. It ends by printing their ids and killing itself."""

import os
import signal
import threading
import warnings
from itertools import islice, repeat
from multiprocessing import active_children
from unittest import mock

from threadpoolctl import threadpool_info

import qsuper as qs
from qsuper._support.progress import tick

design, blas = qs.BlockwiseDesign.random(4, rank=2, seed=0), threadpool_info()
datasets = [qs.simulate(qs.random_channel(4, 2, seed=seed), design, noise=1e-4, seed=seed) for seed in range(16)]
expected = [qs.recover(data, rank=2) for data in datasets]


def batch(workers, interruption=lambda: None, given=datasets):
    """Take just as many fits as there are datasets, so that the generator is never run to its end."""
    fits = qs.recover_many(given, rank=2, threads=2)
    found = [next(fits)]
    assert len(active_children()) == workers
    interruption()
    found += islice(fits, len(given) - 1)
    for fit, other in zip(found, expected, strict=False):
        assert qs.frobenius_error(fit.superoperator, other.superoperator) < 1e-9
    assert len(found) == len(given) and not active_children() and threadpool_info() == blas


batch(2)
batch(0, given=datasets[:3])
batch(2, lambda: active_children()[0].kill())
batch(2, lambda: os.kill(active_children()[0].pid, signal.SIGINT))
forks = iter([os.fork, mock.Mock(side_effect=OSError)])
with mock.patch("os.fork", lambda: next(forks)()):
    batch(0)

(other_thread := threading.Thread(target=(release := threading.Event()).wait)).start()
batch(0)
release.set()
other_thread.join()

with warnings.catch_warnings(action="ignore", category=qs.FitWarning):
    poor = qs.simulate(qs.random_channel(2, 1, seed=0), qs.BlockwiseDesign(["X"]))
    fits = list(qs.recover_many([poor, None, *datasets], rank=2, threads=2))
assert [fit.ok for fit in fits] == [False] * 2 + [True] * 16 and "Too few" in fits[0].warnings[0].message


def fit_for_ever(data, options):
    while data.design.dim == 2:
        tick()
    return expected[0]


with mock.patch("qsuper._fitting.runners.fit_quietly", fit_for_ever):
    fits = qs.recover_many([datasets[0], *[poor] * 9], threads=2)
    next(fits)
    fits.close()
assert not active_children()

fits = qs.recover_many(repeat(datasets[0]), rank=2, threads=2)
next(fits)
print(*(child.pid for child in active_children()), flush=True)
os.kill(os.getpid(), signal.SIGKILL)
