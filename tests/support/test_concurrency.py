"""Batches, threads, forks, interrupts and memory."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count, islice
from pathlib import Path

import psutil
import pytest
import reference as ref
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import qsuper as qs
from qsuper._fitting import runners
from qsuper._support import memory
from qsuper._support.cached import cached_property
from qsuper._support.progress import stopped_by
from qsuper._support.threads import _blas_libraries, using_threads
from qsuper.sensing._operators import pauli

DESIGN = qs.BlockwiseDesign.random(8, rank=2, seed=0)
DATASETS = [qs.simulate(qs.random_channel(8, 2, seed=seed), DESIGN, noise=1e-4, seed=seed) for seed in range(14)]
LARGE = qs.simulate(qs.random_channel(64, 2, seed=0), qs.BlockwiseDesign.random(64, rank=2, seed=0), noise=1e-4, seed=0)


@pytest.fixture(autouse=True)
def teams_for_small_kernels(monkeypatch):
    monkeypatch.setattr("qsuper._support.threads._FLOPS_PER_THREAD", 10**6)


@pytest.fixture(scope="module")
def expected():
    return [qs.recover(data, rank=2) for data in DATASETS]


def assert_same(fits, expected):
    for fit, other in zip(fits, expected, strict=True):
        assert qs.frobenius_error(fit.superoperator, other.superoperator) < 1e-9


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers(expected):
    assert_same(qs.recover_many(DATASETS, rank=2, threads=3), expected)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(qs.recover_many(DATASETS, rank=2, executor=pool), expected)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its workers")
@pytest.mark.slow
def test_local_workers():
    """In a new interpreter, since any thread that other tests leave would rightly stop the fork."""
    script = Path(__file__).with_name("local_workers.py")
    run = subprocess.run([sys.executable, "-W", "error", script], capture_output=True, text=True, timeout=120)
    assert run.returncode == -signal.SIGKILL and not run.stderr, run.stderr
    orphans = [psutil.Process(pid) for pid in map(int, run.stdout.split()) if psutil.pid_exists(pid)]
    running = [process for process in psutil.wait_procs(orphans, 1)[1] if process.status() != psutil.STATUS_ZOMBIE]
    assert len(run.stdout.split()) == 2 and not running


def test_a_worker_that_lacks_the_design_is_sent_it(expected):
    class Forgetful:
        def get_executor(self, pure):
            return self

        def nthreads(self):
            return {"worker": 1}

        def submit(self, job):
            return pool.submit(lambda: runners._designs.clear() or job())

    with ThreadPoolExecutor(1) as pool:
        assert_same(qs.recover_many(DATASETS, rank=2, executor=Forgetful()), expected)


@pytest.mark.slow
def test_dask_survives_the_loss_of_a_worker(expected):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 60}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        fits = qs.recover_many(DATASETS, rank=2, executor=client)
        first = next(fits)
        os.kill(next(iter(client.run(os.getpid).values())), 9)
        assert_same([first, *fits], expected)


def test_a_bad_dataset_costs_no_other_its_result(expected):
    poor = qs.simulate(qs.random_channel(2, 1, seed=0), qs.BlockwiseDesign(["X"]))
    with pytest.warns(qs.FitWarning, match="dataset [12] is not ok"):
        fits = list(qs.recover_many([DATASETS[0], poor, None, DATASETS[1]], rank=2))
    assert [fit.ok for fit in fits] == [True, False, False, True]
    assert "Dataset 1" in fits[1].warnings[0].message and "Too few" in fits[1].warnings[0].message
    assert_same(fits[::3], expected[:2])


def test_an_endless_stream_is_read_only_a_little_ahead():
    taken = count()
    assert len(list(islice(qs.recover_many((DATASETS[0] for _ in taken), rank=2, threads=2), 3))) == 3
    assert next(taken) < 12


def test_concurrent_threads_and_the_blas_limit():
    before, alone = threadpool_info(), qs.recover(LARGE, rank=2, threads=1)
    with ThreadPoolExecutor(3) as pool:
        assert_same(pool.map(lambda _: qs.recover(LARGE, rank=2, threads=2), range(3)), [alone] * 3)
    assert threadpool_info() == before


@pytest.mark.parametrize("family", ["pauli", "dense"])
def test_single_precision_steps_do_not_depend_on_the_threads(rng, family):
    given = ref.random_labels(rng, 900, 7) if family == "pauli" else ref.random_hermitians(rng, 450, 64)
    design = qs.BlockwiseDesign(given)
    data = qs.simulate(qs.random_channel(design.dim, 3, seed=0), design, noise=1e-4, seed=0)
    alone, *shared = (qs.recover(data, rank=3, refine=False, threads=threads) for threads in (1, 2, 3))
    assert_same(shared, [alone] * 2)


def test_blas_is_serial_in_whichever_thread_fits():
    def blas_threads():
        with using_threads():
            return {library["num_threads"] for library in _blas_libraries().info()}

    with ThreadPoolExecutor(1) as pool:
        assert blas_threads() == pool.submit(blas_threads).result() == blas_threads() == {1}


@pytest.mark.parametrize("threads", [1, 3])
def test_threads_is_honoured(monkeypatch, threads):
    kernel, teams = pauli.pauli.expect, []
    monkeypatch.setattr(pauli.pauli, "expect", lambda *arguments: teams.append(arguments[7]) or kernel(*arguments))
    qs.recover(LARGE, rank=2, threads=threads)
    assert max(teams) == threads


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_does_not_hang():
    parent = qs.recover(LARGE, rank=2, threads=2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        child = pool.apply_async(qs.recover, (LARGE,), {"rank": 2, "threads": 2}).get(60)
    assert qs.frobenius_error(child.superoperator, parent.superoperator) < 1e-7


def test_a_fit_can_be_stopped_and_shows_progress(capsys):
    (stop := threading.Event()).set()
    with stopped_by(stop), pytest.raises(CancelledError):
        qs.recover(LARGE)
    assert not capsys.readouterr().err
    qs.recover(DATASETS[0], progress=True)
    assert "recover" in capsys.readouterr().err


def test_a_fit_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**20)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    with pytest.raises(MemoryError, match=r"rank 2 at dimension 64 needs about 0\.0\d GiB"):
        qs.recover(LARGE, rank=2)


def test_threads_compute_one_cached_property_at_the_same_time():
    both_inside = threading.Barrier(2, timeout=20)

    class Point:
        @cached_property
        def loss(self):
            return both_inside.wait()

    points = [Point(), Point()]
    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(lambda point: point.loss, points)) == [0, 1]
    assert sorted(point.loss for point in points) == [0, 1]
