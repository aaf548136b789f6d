"""Limits that the user, OpenMP or a batch system set, and clusters that grow."""

import os
import subprocess
import sys
import warnings
from itertools import count

import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import qsuper as qs
from qsuper._fitting import runners
from qsuper._support import cgroups, cores, memory, threads

SMALL = qs.simulate(qs.random_channel(4, 1, seed=0), qs.BlockwiseDesign.random(4, rank=1, seed=0))
LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "protocol": "tcp"}
needs_teams = pytest.mark.skipif(
    sys.platform != "linux" or cores.available_cores() < 2 or not cores._openmp_runtimes(),
    reason="needs Linux, OpenMP and two cores",
)


def printed_by(code, **variables):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, check=True
    ).stdout.strip()


@needs_teams
def test_threadpool_limits_hold_the_kernels_and_are_left_as_they_were():
    with threadpool_limits(1):
        before = threadpool_info()
        with threads.using_threads():
            assert threads.allowed_threads() == 1
        assert threadpool_info() == before
    with threads.using_threads():
        assert threads.allowed_threads() > 1


@pytest.mark.thinned
@pytest.mark.parametrize("setting", [("OMP_THREAD_LIMIT", "1"), ("OMP_NUM_THREADS", "1,4")])
def test_the_variables_of_openmp_hold(setting):
    code = "from qsuper._support import cores; print(cores.available_cores())"
    assert printed_by(code, **dict([setting])) == "1"


@needs_teams
def test_a_variable_that_dask_sets_for_its_workers_does_not_slow_the_caller(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert cores.available_cores() > 1


@needs_teams
def test_bound_threads_and_their_workers_keep_all_cores():
    code = """
import os, qsuper as qs
from qsuper._support.threads import allowed_threads, map_in_threads, using_threads
def cores_after_a_kernel(seed):
    qs.simulate(qs.random_channel(8, 2, seed=seed), qs.CountsDesign.random(8, rank=2), shots=10)
    return len(os.sched_getaffinity(0))
with using_threads():
    print(allowed_threads(), *map_in_threads(cores_after_a_kernel, [0, 1]))
"""
    expected = [cores.available_cores(), *[len(os.sched_getaffinity(0))] * 2]
    assert printed_by(code, OMP_PROC_BIND="true").split() == list(map(str, expected))


@pytest.mark.parametrize(
    ("memberships", "files"),
    [
        (
            "0::/job/step",
            {
                "job/cpu.max": "50000 100000",
                "job/memory.max": "4096",
                "job/step/cpu.max": "max 100000",
                "job/step/memory.max": "max",
                "other/memory.max": "1",
            },
        ),
        (
            "4:memory:/job\n3:cpu,cpuacct:/job",
            {
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/job/cpu.cfs_quota_us": "50000",
                "cpu/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "4096",
            },
        ),
    ],
)
def test_the_tightest_limit_of_the_own_control_group_holds(memberships, files, tmp_path, monkeypatch):
    for name, text in (files | {"memberships": memberships}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(cores, "_cpu_quota", cgroups.cpu_quota)
    assert (cgroups.cpu_quota(), cgroups.memory_limit()) == (0.5, 4096)
    assert (cores.available_cores(), memory.available_bytes()) == (1, 0)


def test_a_blas_with_limits_per_thread_is_held_in_each_worker(monkeypatch):
    monkeypatch.setattr(threads, "_is_limited_per_thread", lambda info: True)
    monkeypatch.setattr(threads, "_blas_libraries", threads._blas_libraries.__wrapped__)
    before = threadpool_info()
    with threads.using_threads(2):
        seen = threads.map_in_threads(lambda _: threads._blas_libraries(per_thread=True).info(), [0, 1])
    assert {library["num_threads"] for libraries in seen for library in libraries} == {1}
    assert threadpool_info() == before


@pytest.mark.slow
def test_a_progress_bar_leaves_the_start_method_open():
    code = """
import multiprocessing, qsuper as qs
qs.recover(qs.simulate(qs.random_channel(4, rank=1), qs.BlockwiseDesign.random(4, rank=1)), progress=True)
print(multiprocessing.get_start_method(allow_none=True))
"""
    assert printed_by(code) == "None"


def test_large_data_stay_out_of_the_dask_graph():
    import dask

    data = qs.simulate(qs.random_channel(64, 3, seed=0), qs.BlockwiseDesign.random(64, rank=3, seed=0))
    with (
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "100kB"}),
        Client(n_workers=1, **LOCAL) as client,
        warnings.catch_warnings(record=True) as heard,
    ):
        warnings.simplefilter("always")
        assert all(fit.ok for fit in qs.recover_many([data] * 2, executor=client, rank=3, refine=False))
    assert not [warning for warning in heard if "large graph" in str(warning.message)]


def test_a_batch_widens_when_workers_arrive(monkeypatch):
    monkeypatch.setattr(runners, "_RECOUNT_SECONDS", 0)
    taken = count()
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOCAL) as cluster, Client(cluster) as client:
        fits = qs.recover_many((SMALL for _ in taken), executor=client, rank=1)
        next(fits)
        cluster.scale(4)
        client.wait_for_workers(4)
        assert next(fits).ok and next(taken) >= 12
        fits.close()
